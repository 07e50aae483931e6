"""The dialect `count`: a bare number on one topic, for brokers that tell nothing more."""

from dataclasses import dataclass
from datetime import timedelta

from meterd.base.clock import format_duration
from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.metering.events import Unnamed
from meterd.sources.base import Accuracy
from meterd.sources.mqtt.dialects.base import DialectSettings, parse_count, read_topic
from meterd.sources.mqtt_client import Message
from meterd.sources.proof import Proof
from meterd.sources.queue import EventQueue


@dataclass(frozen=True)
class CountSettings(DialectSettings):
    """The settings of the dialect `count`."""

    topic: str
    includes_meterd: bool
    max_age: timedelta | None

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic,)

    def open(self, queue: EventQueue, own: str) -> "CountDialect":
        return CountDialect(queue, self)


def read_dialect(section: Section) -> CountSettings:
    topic = read_topic(section)
    if {"+", "#"} & set(topic):
        section.unexpected("topic", "one topic, without + or #")
    return CountSettings(
        topic, section.boolean("includes_meterd", True), section.duration("max_age")
    )


class CountDialect:
    """Reads a topic that carries the number of connections. With `max_age`, each is a proof."""

    accuracy = Accuracy(
        False,
        "a bare count cannot tell prestarted sessions from active ones",
        Cause.PRESTARTED_COUNTED,
    )

    def __init__(self, queue: EventQueue, settings: CountSettings) -> None:
        self._queue = queue
        self._settings = settings
        self._counted = False
        self._max_age_seconds = settings.max_age.total_seconds() if settings.max_age else 0
        self._proof = Proof(
            f"no count on {settings.topic} for {format_duration(self._max_age_seconds)}"
        )

    @property
    def missing(self) -> str | None:
        if self._counted:
            return None
        return f"no count has come on {self._settings.topic}; check the topic and the ACL"

    def begin(self) -> None:
        self.lose(f"waiting for a count on {self._settings.topic}", Cause.NO_PROOF)

    def lose(self, reason: str, cause: Cause) -> None:
        self._counted = False
        self._queue.blind(reason, cause)

    def read(self, message: Message) -> None:
        if message.retained and self._max_age_seconds:
            return
        try:
            count = parse_count(message.payload)
        except FormatError:
            self.lose(f"the last message on {self._settings.topic} was not a count", Cause.NO_PROOF)
            raise
        self._counted = True
        if self._max_age_seconds:
            self._queue.prove(self._proof, self._max_age_seconds)
        others = max(0, count - self._settings.includes_meterd)
        self._queue.put(Unnamed(self._queue.clock.now(), others))
        self._queue.see()

    def settle(self) -> float:
        return self._queue.settle()
