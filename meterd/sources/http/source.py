"""The settings of the `http` source, and the source for each of its dialects."""

import asyncio
import contextlib
import errno
import ipaddress
import logging
import os
import re
from abc import abstractmethod
from dataclasses import dataclass

import aiohttp

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock
from meterd.base.secret import Secret
from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.sources.base import Accuracy, QueuedSource, Resume
from meterd.sources.http.listener import CHALLENGE, NO_POST, HookListener
from meterd.sources.http.vernemq import VernemqHooks
from meterd.sources.json_events import JsonEvents
from meterd.sources.mqtt_client import (
    PROBE_TOPIC,
    Broker,
    Down,
    Subscription,
    Up,
    check_connection,
    read_broker,
)
from meterd.sources.proof import probe_seconds
from meterd.sources.throttled_log import ThrottledLogger

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1


@dataclass(frozen=True)
class HttpSettings:
    """The settings of the `http` source. `broker` is used only by the dialect `vernemq`."""

    host: str
    port: int
    token: Secret
    dialect: str
    broker: Broker | None

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}/"

    def open(self, clock: Clock, resume: Resume | None) -> "HttpSource":
        return (VernemqSource if self.dialect == "vernemq" else JsonSource)(self, clock)

    def cannot_listen(self, error: OSError) -> str:
        cause = os.strerror(error.errno).lower() if error.errno else "no such address"
        return f"cannot listen at {self.url}: {cause}; choose another source.listen"

    async def check(self) -> list[CheckResult]:
        results = [await self._check_address()]
        if self.broker:
            results.append(await check_connection(self.broker))
        return results

    async def _check_address(self) -> CheckResult:
        try:
            loop = asyncio.get_running_loop()
            (await loop.create_server(asyncio.Protocol, self.host, self.port)).close()
        except OSError as error:
            if error.errno == errno.EADDRINUSE and await self._is_ours():
                return CheckResult(CheckStatus.OK, "endpoint", f"meterd is listening at {self.url}")
            return CheckResult(CheckStatus.FAILED, "endpoint", self.cannot_listen(error))
        return CheckResult(CheckStatus.OK, "endpoint", f"{self.url} is free for meterd")

    async def _is_ours(self) -> bool:
        """Asks without the token, because another program may have the port."""
        timeout = aiohttp.ClientTimeout(total=3)
        try:
            async with aiohttp.request(
                "GET", self.url, timeout=timeout, allow_redirects=False
            ) as response:
                return response.headers.get("WWW-Authenticate") == CHALLENGE
        except (aiohttp.ClientError, OSError):
            return False


def read_settings(section: Section) -> HttpSettings:
    host, port = section.address("listen") or ("127.0.0.1", 9465)
    host = "127.0.0.1" if host.lower() == "localhost" else host
    if not (port and _is_loopback(host)):
        section.unexpected("listen", "a loopback address and a port, such as 127.0.0.1:9465")
    fix = "make one with: openssl rand -hex 16"
    token = section.secret("token") or section.missing("token", fix)
    token = Secret(token.value.strip())
    if not re.fullmatch("[A-Za-z0-9._~+/=-]{16,512}", token.value):
        section.fail("token", f"must be 16 to 512 letters, digits or ._~+/=-; {fix}")
    dialect = section.choice("dialect", ("json", "vernemq"), "json")
    broker = read_broker(section, "broker") if dialect == "vernemq" else None
    return HttpSettings(host, port, token, dialect, broker)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class HttpSource(QueuedSource):
    """The base of the sources that listen for posts. It is blind while it cannot listen."""

    def __init__(self, settings: HttpSettings, clock: Clock) -> None:
        super().__init__(clock)
        self._settings = settings
        self._listener = HookListener(
            settings.token, self._take, self._refused, ThrottledLogger(log, clock)
        )

    def _refused(self, address: str | None) -> None:
        if self.on_unauthenticated:
            self.on_unauthenticated(address)

    @abstractmethod
    def _take(self, hook: str | None, body: bytes) -> bool: ...

    async def _while_listening(self) -> None:
        self._queue.blind(NO_POST, Cause.NO_PROOF)
        await asyncio.Future()

    async def _watch(self) -> None:
        while True:
            try:
                async with self._listener.listening(self._settings.host, self._settings.port):
                    await self._while_listening()
            except OSError as error:
                self._go_blind(self._settings.cannot_listen(error), Cause.EVENTS_LOST)
            await asyncio.sleep(_RETRY_SECONDS)


class JsonSource(HttpSource):
    """The `http` source for hooks that post meterd's own JSON events."""

    def __init__(self, settings: HttpSettings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self._events = JsonEvents(self._queue)

    @property
    def accuracy(self) -> Accuracy:
        return self._events.accuracy

    def _take(self, hook: str | None, body: bytes) -> bool:
        if hook is not None:
            raise FormatError("it is from VerneMQ, but source.dialect is not vernemq")
        self._events.take(body)
        return self._events.wants_snapshot

    def _go_blind(self, reason: str, cause: Cause) -> None:
        self._events.lose(reason, cause)

    def _settle(self) -> float:
        return self._events.settle()


class VernemqSource(HttpSource):
    """The `http` source for VerneMQ's webhooks.

    A broker that is down or frozen posts nothing, and neither do hooks that were removed. So if
    `broker` is set, the source also keeps an MQTT connection open, and subscribes on it again and
    again. The broker posts each of those requests, which proves that it and its hooks are working.
    """

    def __init__(self, settings: HttpSettings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self._subscription = settings.broker and Subscription(settings.broker, [PROBE_TOPIC], clock)
        self._hooks = VernemqHooks(
            self._queue, self._subscription.client_id if self._subscription else None
        )

    @property
    def accuracy(self) -> Accuracy:
        return self._hooks.accuracy

    def _take(self, hook: str | None, body: bytes) -> bool:
        if hook is None:
            raise FormatError("it has no vernemq-hook header, but source.dialect is vernemq")
        self._hooks.take(hook, body)
        return False

    def _go_blind(self, reason: str, cause: Cause) -> None:
        self._hooks.lose(reason, cause)

    def _settle(self) -> float:
        return self._hooks.settle()

    async def _prove_once_more(self) -> None:
        if self._subscription:
            await self._subscription.probe_now()

    async def _while_listening(self) -> None:
        if not self._subscription:
            return await super()._while_listening()
        self._subscription.probe_seconds = probe_seconds(self.slot_seconds)
        self._subscription.probes_by_subscribing = True
        async with contextlib.aclosing(self._subscription.notices()) as notices:
            async for notice in notices:
                if isinstance(notice, Up):
                    self._hooks.broker_is_up()
                elif isinstance(notice, Down):
                    self._hooks.broker_is_down(notice.reason, notice.cause)
