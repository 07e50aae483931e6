"""What the `mqtt` source asks of each way in which brokers talk about their clients."""

from dataclasses import dataclass
from typing import Protocol

from meterd.sources.base import Accuracy
from meterd.sources.feed import Feed
from meterd.sources.mqtt.connection import Message
from meterd.yamlfile import Section


class Dialect(Protocol):
    """Does no I/O. It turns messages into events in the feed."""

    @property
    def accuracy(self) -> Accuracy: ...

    def begin(self) -> None:
        """The subscription is in place."""

    def lose(self, reason: str) -> None:
        """Messages are being missed, until the next `begin`."""

    def read(self, message: Message) -> None:
        """Raises FormatError for a message that makes no sense."""

    def settle(self) -> None:
        """Called a few times a second, for whatever falls due with time."""


@dataclass(frozen=True)
class Listening:
    """`advice` is for `meterd check` to give if nothing comes on these topics."""

    topics: tuple[str, ...]
    advice: str


class DialectSettings(Protocol):
    """A frozen dataclass, made by the function `read_dialect(section)` of a dialect's module."""

    @property
    def listening(self) -> Listening: ...

    def open(self, feed: Feed, own: str) -> Dialect:
        """`own` is the client id of meterd's connection."""


def read_topic(section: Section, default: str | None = None) -> str:
    """The topic filter at the key `topic`."""
    topic = section.text("topic") or default or section.missing("topic", "name the topic to read")
    levels = topic.split("/")
    misplaced = any(level not in ("+", "#") and {"+", "#"} & set(level) for level in levels)
    if misplaced or "#" in levels[:-1] or not topic.isprintable() or len(topic) > 1000:
        section.unexpected("topic", "an MQTT topic, with + only as a whole level and # only last")
    return topic
