"""The dialect `json`: meterd's own event format, published by a hook in the broker."""

from dataclasses import dataclass

from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.sources.feed import Feed
from meterd.sources.jsonevents import JsonEvents
from meterd.sources.mqtt.connection import Message
from meterd.sources.mqtt.dialect import read_topic


class JsonDialect(JsonEvents):
    missing: str | None = "no event has come; if clients came or went, check the hook and the ACL"

    def read(self, message: Message) -> None:
        if message.retained:
            raise FormatError("it is retained, and so of unknown age")
        self.take(message.payload)
        self.missing = None


@dataclass(frozen=True)
class JsonSettings:
    topic: str

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,)

    def open(self, feed: Feed, own: str) -> JsonDialect:
        return JsonDialect(feed, own)


def read_dialect(section: Section) -> JsonSettings:
    return JsonSettings(read_topic(section, "meterd/events"))
