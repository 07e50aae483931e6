"""Our own connection to the broker: a sign of its life, and its own count to compare with."""

import asyncio
import contextlib
import logging

from meterd.base.clock import Clock
from meterd.sources.complaints import Complaints
from meterd.sources.mqtt.connection import Broker, Down, Message, Subscription
from meterd.sources.tasks import end_task

log = logging.getLogger(__name__)

_COUNT = "$SYS/broker/clients/connected"
_HEARTBEAT = "$SYS/broker/uptime"
_BEATS_TO_WARN = 3
_LONGEST_SILENCE = 300


class CrossCheck:
    def __init__(self, broker: Broker, client_id: str, clock: Clock) -> None:
        self.up: bool | None = None
        """None until the first attempt to connect has ended."""
        self.failure = ""
        self.failed_at = 0.0
        self._clock = clock
        self._subscription = Subscription(broker, (_COUNT, _HEARTBEAT), clock)
        self._subscription.client_id = client_id
        self._task: asyncio.Task[None] | None = None
        self._complaints = Complaints(log, clock)
        self._theirs: int | None = None
        self._beat = False
        self._heard_at: float | None = None
        # The broker's figure is up to one beat old, so it may be any that we had since then.
        self._ours: tuple[int, int] | None = None
        self._beats_apart = 0

    def start(self) -> None:
        self._task = asyncio.create_task(self._listen())

    async def stop(self) -> None:
        if self._task:
            await end_task(self._task)

    def compare(self, sockets: int) -> None:
        """Call it often, with the sockets that the log shows beside our own."""
        low, high = self._ours or (sockets, sockets)
        self._ours = low, high = min(low, sockets), max(high, sockets)
        if not self._beat or self._theirs is None:
            self._mind_silence()
            return
        theirs = self._theirs - 1
        self._beat, self._ours = False, (sockets, sockets)
        self._beats_apart = 0 if low <= theirs <= high else self._beats_apart + 1
        if self._beats_apart >= _BEATS_TO_WARN:
            self._complaints.warn(
                f"drift: the broker has {theirs} connections beside meterd's, but its log shows "
                f"{sockets}; unless its bridges to other brokers explain that, check that "
                "source.path is this broker's log, and restart the broker to count afresh"
            )

    def _mind_silence(self) -> None:
        if self._heard_at and self._clock.now() - self._heard_at > _LONGEST_SILENCE:
            self._heard_at = None
            log.warning(
                "the count is not cross-checked, as nothing comes on %s; "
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
                    self.failure, self.failed_at = notice.reason, notice.at
                self._heard_at = notice.at if self.up else None
                self._theirs, self._beats_apart = None, 0

    def _read(self, message: Message) -> None:
        self._heard_at = None
        if message.topic == _HEARTBEAT:
            self._beat = not message.retained
        elif message.payload.isdigit() and len(message.payload) < 10:
            self._theirs = int(message.payload)
