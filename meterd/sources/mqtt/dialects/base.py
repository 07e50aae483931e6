"""The interface of a dialect, and the helpers that dialects share."""

import re
from typing import ClassVar, Protocol

from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.sources.base import Accuracy
from meterd.sources.mqtt_client import Message
from meterd.sources.queue import EventQueue


class Dialect(Protocol):
    """Turns one kind of broker's messages into events in the queue. It does no I/O."""

    @property
    def accuracy(self) -> Accuracy: ...

    @property
    def missing(self) -> str | None:
        """What should have come from the broker and has not, and how to fix that."""

    def begin(self) -> None:
        """The subscription is in place."""

    def lose(self, reason: str, cause: Cause) -> None:
        """Messages are being missed, until the next `begin`."""

    def read(self, message: Message) -> None:
        """Raises FormatError for a message that makes no sense."""

    def settle(self) -> float:
        """Does whatever is due, and returns the time up to which everything is reported."""


class DialectSettings(Protocol):
    """The settings of a dialect, which name its topics and can open it.

    It is a frozen dataclass, made by the function `read_dialect(section)` of the dialect's module.
    """

    acl_fix: ClassVar[str] = "allow it in the ACL"
    """What to do if the broker refuses the topics."""

    @property
    def topics(self) -> tuple[str, ...]: ...

    def open(self, queue: EventQueue, own: str) -> Dialect:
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
