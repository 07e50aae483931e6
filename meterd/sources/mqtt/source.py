"""Joins a subscription to a dialect."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass, field
from importlib import import_module

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock
from meterd.base.text import printable
from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.sources.base import Accuracy, Resume
from meterd.sources.complaints import Complaints
from meterd.sources.feed import Feed
from meterd.sources.live import LiveSource
from meterd.sources.mqtt.connection import Broker, Down, Message, Subscription, Up, read_broker
from meterd.sources.mqtt.dialect import Dialect, DialectSettings

log = logging.getLogger(__name__)

DIALECTS = ("json", "mosquitto", "emqx", "aedes", "count")
_CHECK_SECONDS = 2


@dataclass(frozen=True)
class MqttSettings:
    # The keys of both stand directly in the section.
    broker: Broker = field(metadata={"key": ""})
    dialect: DialectSettings = field(metadata={"key": ""})

    def open(self, clock: Clock, resume: Resume | None) -> "MqttSource":
        return MqttSource(self, clock)

    async def check(self) -> list[CheckResult]:
        clock = Clock()
        subscription = Subscription(self.broker, self.dialect.topics, clock)
        dialect = self.dialect.open(Feed(clock), subscription.client_id)
        problem = None
        async with contextlib.aclosing(subscription.notices()) as notices:
            notice = await anext(notices)
            dialect.begin()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_SECONDS):
                    while dialect.missing and not isinstance(notice, Down):
                        if isinstance(notice := await anext(notices), Message):
                            problem = _read(dialect, notice) or problem
        if isinstance(notice, Down):
            return [CheckResult(CheckStatus.FAILED, "broker", notice.reason)]
        problem = problem or dialect.missing
        verdict = CheckStatus.WARNING if problem else CheckStatus.OK
        return [
            CheckResult(CheckStatus.OK, "broker", f"subscribed at {self.broker.url}"),
            CheckResult(verdict, "broker's messages", problem or "they arrive, and are understood"),
        ]


def read_mqtt_settings(section: Section) -> MqttSettings:
    broker = read_broker(section, "url") or section.missing(
        "url", "give the broker's address, such as mqtt://127.0.0.1:1883"
    )
    name = section.choice("dialect", DIALECTS, "json")
    return MqttSettings(broker, import_module(f"meterd.sources.mqtt.{name}").read_dialect(section))


class MqttSource(LiveSource):
    def __init__(self, settings: MqttSettings, clock: Clock) -> None:
        super().__init__(clock)
        self._subscription = Subscription(settings.broker, settings.dialect.topics, clock)
        self._dialect = settings.dialect.open(self._feed, self._subscription.client_id)
        self._complaints = Complaints(log, clock)

    @property
    def accuracy(self) -> Accuracy:
        return self._dialect.accuracy

    async def _watch(self) -> None:
        async with contextlib.aclosing(self._subscription.notices()) as notices:
            async for notice in notices:
                if isinstance(notice, Up):
                    self._dialect.begin()
                elif isinstance(notice, Down):
                    self._lose_sight(notice.reason)
                elif problem := _read(self._dialect, notice):
                    self._complaints.warn(problem)

    def _lose_sight(self, reason: str) -> None:
        self._dialect.lose(reason)

    def _settle(self) -> float:
        return self._dialect.settle()


def _read(dialect: Dialect, message: Message) -> str | None:
    """Returns what is wrong with the message, if anything."""
    try:
        dialect.read(message)
    except FormatError as error:
        topic = printable(message.topic)
        return f"ignored a message on {topic}: {error}; check the dialect, and who publishes there"
    return None
