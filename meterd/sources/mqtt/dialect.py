"""What the `mqtt` source asks of each way in which brokers talk about their clients."""

import re
from typing import Protocol

from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.sources.base import Accuracy
from meterd.sources.feed import Feed
from meterd.sources.mqtt.connection import Message


class Dialect(Protocol):
    """Does no I/O. It turns messages into events in the feed."""

    @property
    def accuracy(self) -> Accuracy: ...

    @property
    def missing(self) -> str | None:
        """What should have come from the broker and has not, and how to mend that."""

    def begin(self) -> None:
        """The subscription is in place."""

    def lose(self, reason: str) -> None:
        """Messages are being missed, until the next `begin`."""

    def read(self, message: Message) -> None:
        """Raises FormatError for a message that makes no sense."""

    def settle(self) -> float:
        """Does whatever is due, and returns the time up to which everything is reported."""


class DialectSettings(Protocol):
    """A frozen dataclass, made by the function `read_dialect(section)` of a dialect's module."""

    @property
    def topics(self) -> tuple[str, ...]: ...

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


def parse_count(payload: bytes) -> int:
    """Refuses what a counter shows after it went below zero: -3, or 4294967293."""
    found = re.fullmatch(rb"\s*([0-9]{1,8})(?:\.0*)?\s*", payload[:100])
    if not found:
        raise FormatError("it is not a count from 0 to 99999999")
    return int(found[1])
