"""meterd's own MQTT connection to a broker: its settings, and a subscription that reconnects.

    subscription = Subscription(broker, ["$SYS/broker/uptime"], clock)
    async for notice in subscription.notices():  # until the task is cancelled
        ...

It subscribes at QoS 0 with a clean session, so that the broker never stores anything for us. Every
failure becomes a `Down` notice, so that the reader knows when it is missing messages. The `mqtt`,
`http` and `mosquitto-log` sources all use it. aiomqtt is imported only when a connection is made.
"""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock
from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.config.yamlfile import Section
from meterd.sources.base import end_task, new_client_id
from meterd.sources.network import explain, read_tls

if TYPE_CHECKING:
    import aiomqtt

log = logging.getLogger("meterd.sources.mqtt.connection")
# The library would repeat each failure, which `Down` already carries.
_SILENT_LOGGER = logging.Logger("aiomqtt", logging.CRITICAL)

_KEEPALIVE_SECONDS = 10
_ANSWER_SECONDS = 5
_MIN_RETRY_SECONDS, _MAX_RETRY_SECONDS = 0.25, 15
_MAX_QUEUED_BYTES = 32 << 20
_BAD_LOGIN = (134, 135)


@dataclass(frozen=True)
class Broker:
    """The address of an MQTT broker, and the credentials for it."""

    url: str
    host: str
    port: int
    user: str | None = None
    password: Secret | None = None
    tls: ssl.SSLContext | None = field(default=None, repr=False, compare=False)


def read_broker(section: Section, key: str) -> Broker | None:
    """The URL at `key`, with `user`, `password`, `ca_file`, `cert_file` and `key_file` beside it.

    None if `key` is not set.
    """
    url = section.url(key, ("mqtt", "mqtts"))
    if url is None:
        return None
    parts = urlsplit(url)
    if parts.path.strip("/") or parts.query or parts.fragment:
        section.fail(key, "has text after the port; expected mqtt://HOST[:PORT]")
    user, password = section.text("user"), section.secret("password")
    if password and user is None:
        section.missing("user", "MQTT sends a password only with a user name")
    tls = read_tls(section, url, "mqtts")
    port = parts.port or (8883 if tls else 1883)
    return Broker(url, parts.hostname or "", port, user, password, tls)


@dataclass(frozen=True, slots=True)
class Up:
    """The notice that the subscription is in place. It comes before the first message."""

    at: float


@dataclass(frozen=True, slots=True)
class Down:
    """The notice that messages are being missed.

    The connection ended, an attempt to connect failed, or the queue overflowed.
    """

    at: float
    reason: str


@dataclass(frozen=True, slots=True)
class Message:
    """An MQTT message, with the time at which it arrived."""

    at: float
    topic: str
    payload: bytes
    retained: bool = False


Notice = Up | Down | Message


class Subscription:
    """A subscription to some topics, which reconnects after every failure.

    It keeps one `client_id`, so that the broker replaces a half-dead connection with the new one.
    """

    def __init__(
        self, broker: Broker, topics: Sequence[str], clock: Clock, *, limit: int = 20_000
    ) -> None:
        self.client_id = new_client_id()
        self._broker = broker
        self._topics = topics
        self._clock = clock
        self._limit = limit
        self._queue: asyncio.Queue[Notice] = asyncio.Queue()
        self._queued_bytes = 0
        self._up = False
        self._over = False

    async def notices(self) -> AsyncGenerator[Notice, None]:
        """Each is stamped on arrival. Never ends, and never raises."""
        self._queue, self._queued_bytes = asyncio.Queue(), 0
        task = asyncio.create_task(self._keep_connected())
        try:
            while True:
                notice = await self._queue.get()
                if isinstance(notice, Message):
                    self._queued_bytes -= len(notice.payload)
                yield notice
        finally:
            await end_task(task)

    async def _keep_connected(self) -> None:
        delay = _MIN_RETRY_SECONDS
        while True:
            began = self._clock.monotonic()
            await self._connect_once()
            if self._clock.monotonic() - began > _MAX_RETRY_SECONDS:
                delay = _MIN_RETRY_SECONDS
            await asyncio.sleep(delay)
            while not self._queue.empty():
                await asyncio.sleep(_MIN_RETRY_SECONDS)
            delay = min(delay * 2, _MAX_RETRY_SECONDS)

    async def _connect_once(self) -> None:
        self._up = self._over = False
        client = self._client()
        try:
            await client.__aenter__()
            codes = await client.subscribe([(topic, 0) for topic in self._topics])
            for topic, code in zip(self._topics, codes, strict=False):
                if getattr(code, "is_failure", False):
                    self._go_down(f'may not subscribe to "{printable(topic)}"; allow it in the ACL')
                    return
            self._go_up()
            await anext(client.messages)
        except Exception as error:
            self._go_down("the connection was lost" if self._up else _explain_failure(error))
        finally:
            # Also after a failed entry, which would otherwise leave its socket open.
            with contextlib.suppress(Exception):
                async with asyncio.timeout(0.5):
                    await client.__aexit__(None, None, None)

    def _client(self) -> "aiomqtt.Client":
        import aiomqtt

        subscription = self

        class Bypass(asyncio.Queue[aiomqtt.Message]):
            """A queue that hands each message straight to the subscription.

            It stores only a message that the subscription refuses, which ends the connection.
            """

            def put_nowait(self, item: aiomqtt.Message) -> None:
                if not subscription._arrive(item) and self.empty():
                    super().put_nowait(item)

        return _new_client(self._broker, self.client_id, Bypass)

    def _arrive(self, message: "aiomqtt.Message") -> bool:
        if self._over:
            return False
        self._go_up()
        if self._queue.qsize() >= self._limit or self._queued_bytes > _MAX_QUEUED_BYTES:
            self._go_down("messages came faster than meterd could read them, and some were dropped")
            return False
        self._queued_bytes += len(message.payload)
        self._queue.put_nowait(
            Message(self._clock.now(), message.topic.value, message.payload, message.retain)
        )
        return True

    def _go_up(self) -> None:
        if not (self._up or self._over):
            self._up = True
            log.debug("subscribed at %s as %s", self._broker.url, self.client_id)
            self._queue.put_nowait(Up(self._clock.now()))

    def _go_down(self, reason: str) -> None:
        if not self._over:
            self._over = True
            log.debug("%s: %s", self._broker.url, reason)
            self._queue.put_nowait(Down(self._clock.now(), f"{self._broker.url}: {reason}"))


async def check_connection(broker: Broker) -> CheckResult:
    """Makes no request, so that a running daemon does not count the connection."""
    import aiomqtt

    try:
        async with _new_client(broker, new_client_id()):
            return CheckResult(
                CheckStatus.OK, "broker", f"{broker.url} accepts meterd's connection"
            )
    except (aiomqtt.MqttError, OSError) as error:
        return CheckResult(CheckStatus.FAILED, "broker", f"{broker.url}: {_explain_failure(error)}")


def _new_client(
    broker: Broker, client_id: str, queue: "type[asyncio.Queue[aiomqtt.Message]] | None" = None
) -> "aiomqtt.Client":
    import aiomqtt

    return aiomqtt.Client(
        broker.host,
        broker.port,
        username=broker.user,
        password=broker.password.value if broker.password else None,
        identifier=client_id,
        tls_context=broker.tls,
        keepalive=_KEEPALIVE_SECONDS,
        timeout=_ANSWER_SECONDS,
        queue_type=queue,
        logger=_SILENT_LOGGER,
    )


def _explain_failure(error: Exception) -> str:
    from aiomqtt.exceptions import MqttConnectError

    if isinstance(error, MqttConnectError):
        fix = "check user and password" if error.rc in _BAD_LOGIN else "see the broker's log"
        return f"the broker refused the connection ({str(error.rc).lower()}); {fix}"
    # aiomqtt hides the cause, but it is still there.
    cause = error.__context__ or error
    if isinstance(cause, TimeoutError):
        return (
            "no answer in MQTT; check the port, and whether it requires TLS or a client certificate"
        )
    return explain(cause)
