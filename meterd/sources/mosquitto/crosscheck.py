"""Checks the log against the broker, over meterd's own MQTT connection.

The connection brings the broker's own count of connections, which is compared with the log's at
each heartbeat. A lasting difference causes a warning, but never changes the count.
"""

import asyncio
import contextlib
import logging

from meterd.base.clock import Clock
from meterd.sources.base import end_task
from meterd.sources.mqtt_client import Broker, Down, Message, Subscription
from meterd.sources.throttled_log import ThrottledLogger

log = logging.getLogger(__name__)

_COUNT = "$SYS/broker/clients/connected"
_HEARTBEAT = "$SYS/broker/uptime"
_HEARTBEATS_TO_WARN = 3
_MAX_SILENCE_SECONDS = 300


class CrossCheck:
    """A connection to the broker that warns when the broker's count differs from the log's."""

    def __init__(self, broker: Broker, client_id: str, clock: Clock) -> None:
        self.up: bool | None = None
        """None until the first attempt to connect has ended."""
        self.failure = ""
        self._clock = clock
        self._subscription = Subscription(broker, (_COUNT, _HEARTBEAT), clock)
        self._subscription.client_id = client_id
        self._task: asyncio.Task[None] | None = None
        self._throttled_log = ThrottledLogger(log, clock)
        self._broker_count: int | None = None
        self._heartbeat_came = False
        self._heard_at: float | None = None
        # The broker's figure is up to one heartbeat old, so it may be any that we had since then.
        self._log_count_range: tuple[int, int] | None = None
        self._mismatches = 0

    def start(self) -> None:
        self._task = asyncio.create_task(self._listen())

    async def stop(self) -> None:
        if self._task:
            await end_task(self._task)

    def compare(self, sockets: int) -> None:
        """Call it often, with the sockets that the log shows beside our own."""
        low, high = self._log_count_range or (sockets, sockets)
        self._log_count_range = low, high = min(low, sockets), max(high, sockets)
        if not self._heartbeat_came or self._broker_count is None:
            self._warn_if_silent()
            return
        broker_count = self._broker_count - 1
        self._heartbeat_came, self._log_count_range = False, (sockets, sockets)
        self._mismatches = 0 if low <= broker_count <= high else self._mismatches + 1
        if self._mismatches >= _HEARTBEATS_TO_WARN:
            self._throttled_log.warn(
                f"drift: the broker has {broker_count} connections beside meterd's, "
                f"but its log shows {sockets}; unless its bridges to other brokers explain that, "
                "check that source.path is this broker's log, "
                "and restart the broker to reset the count"
            )

    def _warn_if_silent(self) -> None:
        if self._heard_at and self._clock.now() - self._heard_at > _MAX_SILENCE_SECONDS:
            self._heard_at = None
            log.warning(
                "the count is not cross-checked, because no messages arrive on %s; "
                "let meterd's user read $SYS/broker/#, and keep sys_interval above 0",
                _HEARTBEAT,
            )

    async def _listen(self) -> None:
        async with contextlib.aclosing(self._subscription.notices()) as notices:
            async for notice in notices:
                if isinstance(notice, Message):
                    self._read(notice)
                    continue
                self.up = not isinstance(notice, Down)
                if isinstance(notice, Down):
                    self.failure = notice.reason
                self._heard_at = notice.at if self.up else None
                self._broker_count, self._mismatches = None, 0

    def _read(self, message: Message) -> None:
        self._heard_at = None
        if message.topic == _HEARTBEAT:
            self._heartbeat_came = not message.retained
        elif message.payload.isdigit() and len(message.payload) < 10:
            self._broker_count = int(message.payload)
