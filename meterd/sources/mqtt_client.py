"""meterd's own MQTT connection to a broker: its settings, and a subscription that reconnects.

    subscription = Subscription(broker, ["$SYS/broker/uptime"], clock)
    async for notice in subscription.notices():  # until the task is cancelled
        ...

It subscribes at QoS 0 with a clean session, so that the broker never stores anything for us. Every
failure becomes a `Down` notice, so that the reader knows when it is missing messages. The `mqtt`,
`http` and `mosquitto-log` sources all use it. aiomqtt is imported only when a connection is made.

A connection can be open to a broker that is frozen or gone. So a subscription can probe a quiet
broker, by unsubscribing from a topic that nobody uses. Each answer becomes an `Answered` notice.
"""

import asyncio
import contextlib
import logging
import math
import random
import ssl
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import Clock
from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.config.yamlfile import Section
from meterd.metering.causes import Cause
from meterd.sources.base import end_task, new_client_id
from meterd.sources.network import explain, read_tls

if TYPE_CHECKING:
    import aiomqtt
    from paho.mqtt.client import MQTTMessage

PROBE_TOPIC = "meterd/liveness"

log = logging.getLogger("meterd.sources.mqtt.connection")
# The library would repeat each failure, which `Down` already carries.
_SILENT_LOGGER = logging.Logger("aiomqtt", logging.CRITICAL)

_KEEPALIVE_SECONDS = 10
_ANSWER_SECONDS = 5
_LAST_PROBE_SECONDS = 1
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
    cause: Cause = Cause.BROKER_UNREACHABLE


@dataclass(frozen=True, slots=True)
class Answered:
    """The notice that the broker has answered a probe."""

    at: float


@dataclass(frozen=True, slots=True)
class Message:
    """An MQTT message, with the time at which it arrived."""

    at: float
    topic: str
    payload: bytes
    retained: bool = False


Notice = Up | Down | Answered | Message


class Subscription:
    """A subscription to some topics, which reconnects after every failure.

    It keeps one `client_id`, so that the broker replaces a half-dead connection with the new one.
    `acl_fix` ends the reason that is given when the broker refuses a topic.
    """

    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        clock: Clock,
        *,
        limit: int = 20_000,
        acl_fix: str = "allow it in the ACL",
    ) -> None:
        self.client_id = new_client_id()
        self.probe_seconds: float | None = None
        """If it is set, the broker is probed whenever it has been quiet for this long."""
        self.probes_by_subscribing = False
        self._broker = broker
        self._acl_fix = acl_fix
        self._topics = topics
        self._clock = clock
        self._limit = limit
        self._queue: asyncio.Queue[Notice] = asyncio.Queue()
        self._queued_bytes = 0
        self._up = False
        self._over = asyncio.Event()
        self._client: aiomqtt.Client | None = None
        self._heard_at = 0.0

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

    def restart(self, reason: str, cause: Cause) -> None:
        """Ends the connection, and makes a new one."""
        self._go_down(reason, cause)

    async def probe_now(self) -> None:
        """Returns when the reader has taken the answer, or after a second at most."""
        if self._client and self._up and not self._over.is_set():
            with contextlib.suppress(Exception):
                async with asyncio.timeout(_LAST_PROBE_SECONDS):
                    await self._probe(self._client)
                    while not self._queue.empty():
                        await asyncio.sleep(0)

    async def _keep_connected(self) -> None:
        delay = _MIN_RETRY_SECONDS
        while True:
            began = self._clock.monotonic()
            await self._connect_once()
            if self._clock.monotonic() - began > _MAX_RETRY_SECONDS:
                delay = _MIN_RETRY_SECONDS
            # Two meters that came back at the same moment would not see each other connect.
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            while not self._queue.empty():
                await asyncio.sleep(_MIN_RETRY_SECONDS)
            delay = min(delay * 2, _MAX_RETRY_SECONDS)

    async def _connect_once(self) -> None:
        self._up, self._over = False, asyncio.Event()
        self._client = client = _new_client(self._broker, self.client_id, self._arrive)
        try:
            await client.__aenter__()
            codes = await client.subscribe([(topic, 0) for topic in self._topics])
            for topic, code in zip(self._topics, codes, strict=False):
                if getattr(code, "is_failure", False):
                    reason = f'may not subscribe to "{printable(topic)}"; {self._acl_fix}'
                    self._go_down(reason, Cause.UNSUPPORTED)
                    return
            self._go_up()
            await self._stay(client)
        except Exception as error:
            if self._up:
                self._go_down("the connection was lost")
            elif getattr(error, "rc", None) in _BAD_LOGIN:
                self._go_down(_explain_failure(error), Cause.UNSUPPORTED)
            else:
                self._go_down(_explain_failure(error))
        finally:
            # Also after a failed entry, which would otherwise leave its socket open.
            with contextlib.suppress(Exception):
                async with asyncio.timeout(0.5):
                    await client.__aexit__(None, None, None)

    async def _stay(self, client: "aiomqtt.Client") -> None:
        """Returns when we end the connection, and raises when anything else does."""
        # No message is left for aiomqtt to yield, so waiting for one waits for the end.
        jobs = anext(client.messages), self._over.wait(), self._keep_probing(client)
        tasks: list[asyncio.Task[Any]] = [asyncio.ensure_future(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                await end_task(task)
            await asyncio.gather(*tasks, return_exceptions=True)
        done.pop().result()

    async def _keep_probing(self, client: "aiomqtt.Client") -> None:
        while self.probe_seconds:
            if (wait := self._heard_at + self.probe_seconds - self._clock.monotonic()) > 0:
                await asyncio.sleep(wait)
            else:
                await self._probe(client)
        await asyncio.Future()

    async def _probe(self, client: "aiomqtt.Client") -> None:
        """The keepalive ends a connection on which the answer never comes."""
        ask = client.subscribe if self.probes_by_subscribing else client.unsubscribe
        await ask(PROBE_TOPIC, timeout=math.inf)
        if not self._over.is_set():
            self._notify(Answered(self._clock.now()))

    def _arrive(self, message: "MQTTMessage") -> None:
        if self._over.is_set():
            return
        self._go_up()
        if self._queue.qsize() >= self._limit or self._queued_bytes > _MAX_QUEUED_BYTES:
            reason = "messages came faster than meterd could read them, and some were dropped"
            self._go_down(reason, Cause.EVENTS_LOST)
            return
        try:
            topic = message.topic
        except UnicodeDecodeError as error:
            topic = error.object.decode(errors="replace")
        self._queued_bytes += len(message.payload)
        self._notify(
            Message(self._clock.now(), topic, bytes(message.payload), bool(message.retain))
        )

    def _notify(self, notice: Notice) -> None:
        self._heard_at = self._clock.monotonic()
        self._queue.put_nowait(notice)

    def _go_up(self) -> None:
        if not (self._up or self._over.is_set()):
            self._up = True
            log.debug("subscribed at %s as %s", self._broker.url, self.client_id)
            self._notify(Up(self._clock.now()))

    def _go_down(self, reason: str, cause: Cause = Cause.BROKER_UNREACHABLE) -> None:
        if not self._over.is_set():
            self._over.set()
            log.debug("%s: %s", self._broker.url, reason)
            self._notify(Down(self._clock.now(), f"{self._broker.url}: {reason}", cause))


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
    broker: Broker, client_id: str, arrive: "Callable[[MQTTMessage], None] | None" = None
) -> "aiomqtt.Client":
    import aiomqtt

    class Client(aiomqtt.Client):
        """A client that hands each message to `arrive`, as paho has read it.

        aiomqtt would raise for a topic that holds + or #, and EMQX puts client ids into topics.
        """

        def _on_message(self, client: object, userdata: object, message: "MQTTMessage") -> None:
            if arrive:
                arrive(message)

    return Client(
        broker.host,
        broker.port,
        username=broker.user,
        password=broker.password.value if broker.password else None,
        identifier=client_id,
        tls_context=broker.tls,
        keepalive=_KEEPALIVE_SECONDS,
        timeout=_ANSWER_SECONDS,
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
