"""The dialect `json`: meterd's own event format, published by a hook in the broker."""

from dataclasses import dataclass

from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.sources.json_events import JsonEvents
from meterd.sources.mqtt.dialects.base import DialectSettings, read_topic
from meterd.sources.mqtt_client import Message
from meterd.sources.queue import EventQueue


class JsonDialect(JsonEvents):
    """Reads meterd's own JSON events from a topic."""

    missing: str | None = "no event has come; if clients came or went, check the hook and the ACL"

    def read(self, message: Message) -> None:
        if message.retained:
            raise FormatError("it is retained, so its age is unknown")
        self.take(message.payload)
        self.missing = None


@dataclass(frozen=True)
class JsonSettings(DialectSettings):
    """The settings of the dialect `json`."""

    topic: str

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,)

    def open(self, queue: EventQueue, own: str) -> JsonDialect:
        return JsonDialect(queue, own)


def read_dialect(section: Section) -> JsonSettings:
    return JsonSettings(read_topic(section, "meterd/events"))
