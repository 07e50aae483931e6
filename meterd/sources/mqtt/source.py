"""The settings of the `mqtt` source, and the source that joins a subscription to a dialect.

Every message, and every answer to a probe, proves that the broker and the connection were working.
A dialect adds a proof of its own where its messages can stop while the broker runs.
"""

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
from meterd.metering.causes import Cause
from meterd.sources.base import Accuracy, QueuedSource, Resume
from meterd.sources.mqtt.dialects.base import Dialect, DialectSettings
from meterd.sources.mqtt.sys_tracker import SYS_MESSAGES
from meterd.sources.mqtt_client import Broker, Down, Message, Subscription, Up, read_broker
from meterd.sources.proof import Proof, probe_seconds, tolerance_seconds
from meterd.sources.queue import EventQueue
from meterd.sources.throttled_log import ThrottledLogger

log = logging.getLogger(__name__)

DIALECTS = ("json", "mosquitto", "emqx", "aedes", "count")
_CHECK_SECONDS = 2
_CONNECTION = Proof("the broker does not answer in time; check its load, and the network")


@dataclass(frozen=True)
class MqttSettings:
    """The settings of the `mqtt` source: the broker, and its dialect."""

    # The keys of both stand directly in the section.
    broker: Broker = field(metadata={"key": ""})
    dialect: DialectSettings = field(metadata={"key": ""})

    def open(self, clock: Clock, resume: Resume | None) -> "MqttSource":
        return MqttSource(self, clock)

    def subscription(self, clock: Clock) -> Subscription:
        return Subscription(self.broker, self.dialect.topics, clock, acl_fix=self.dialect.acl_fix)

    async def check(self) -> list[CheckResult]:
        clock = Clock()
        subscription = self.subscription(clock)
        dialect = self.dialect.open(EventQueue(clock), subscription.client_id)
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


def read_settings(section: Section) -> MqttSettings:
    broker = read_broker(section, "url") or section.missing(
        "url", "give the broker's address, such as mqtt://127.0.0.1:1883"
    )
    name = section.choice("dialect", DIALECTS, "json")
    return MqttSettings(
        broker, import_module(f"meterd.sources.mqtt.dialects.{name}").read_dialect(section)
    )


class MqttSource(QueuedSource):
    """A source that passes the messages of a subscription to a dialect."""

    def __init__(self, settings: MqttSettings, clock: Clock) -> None:
        super().__init__(clock)
        self._subscription = settings.subscription(clock)
        self._dialect = settings.dialect.open(self._queue, self._subscription.client_id)
        self._throttled_log = ThrottledLogger(log, clock)

    @property
    def accuracy(self) -> Accuracy:
        return self._dialect.accuracy

    async def _watch(self) -> None:
        self._subscription.probe_seconds = probe_seconds(self.slot_seconds)
        within_seconds = probe_seconds(self.slot_seconds) + tolerance_seconds(self.slot_seconds)
        async with contextlib.aclosing(self._subscription.notices()) as notices:
            async for notice in notices:
                if isinstance(notice, Down):
                    self._go_blind(notice.reason, notice.cause)
                    continue
                self._queue.prove(_CONNECTION, within_seconds)
                if isinstance(notice, Up):
                    self._dialect.begin()
                elif isinstance(notice, Message) and (problem := _read(self._dialect, notice)):
                    self._throttled_log.warn(problem)

    async def _prove_once_more(self) -> None:
        await self._subscription.probe_now()

    def _go_blind(self, reason: str, cause: Cause) -> None:
        self._dialect.lose(reason, cause)

    def _settle(self) -> float:
        # Messages may have been withheld, and only a new subscription brings the retained ones.
        if self._queue.is_late(SYS_MESSAGES) and not self._queue.is_late(_CONNECTION):
            self._subscription.restart(SYS_MESSAGES.reason, SYS_MESSAGES.cause)
        return self._dialect.settle()


def _read(dialect: Dialect, message: Message) -> str | None:
    """Returns what is wrong with the message, if anything."""
    try:
        dialect.read(message)
    except FormatError as error:
        topic = printable(message.topic)
        return f"ignored a message on {topic}: {error}; check the dialect, and who publishes there"
    return None
