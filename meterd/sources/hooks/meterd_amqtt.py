"""Tells meterd about the sessions of an amqtt 0.12 broker. Add it to the broker's plugins:

    plugins:
      meterd_amqtt.MeterdHook:
        token_file: /etc/broker/hook_token.txt

It only listens to the broker's events, and posts them from another thread. While meterd is away, it
holds up to `MAX_HELD` events. If it drops any, meterd sees the gap and asks for a snapshot.
"""

import asyncio
import contextlib
import itertools
import json
import time
import uuid
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from amqtt.broker import BrokerContext
from amqtt.mqtt.packet import PUBLISH, SUBSCRIBE, UNSUBSCRIBE
from amqtt.plugins.base import BasePlugin

HEARTBEAT_SECONDS = 1
TIMEOUT_SECONDS = 5
SNAPSHOT_SECONDS = 60
MAX_HELD = 10_000


@dataclass
class Connection:
    """A client's connection. amqtt has a new handler for each, but may reuse the session."""

    number: int
    handler: Any
    active: bool


class MeterdHook(BasePlugin[BrokerContext]):  # type: ignore[misc]
    """A broker plugin that posts meterd's JSON events."""

    @dataclass
    class Config:
        """The plugin's settings."""

        token_file: str
        url: str = "http://127.0.0.1:9465/"

    def __init__(self, context: BrokerContext) -> None:
        super().__init__(context)
        self._stream = ""
        self._sequence, self._numbers = itertools.count(1), itertools.count(1)
        self._connections: dict[str, Connection] = {}
        self._held: list[dict[str, Any]] = []
        self._has_events = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._http: HTTPConnection | None = None

    async def on_broker_pre_start(self) -> None:
        # One broker can be started again after a shutdown.
        self._stream, self._connections = str(uuid.uuid4()), {}
        self._tasks = {asyncio.create_task(job) for job in (self._beat(), self._send())}

    async def on_broker_post_shutdown(self) -> None:
        self._stop()

    async def on_broker_client_connected(
        self, *, client_id: str, client_session: Any, **_: Any
    ) -> None:
        # amqtt's disconnect event is sometimes missing, and sometimes about an earlier connection.
        # So the hook follows the reader of each connection, which amqtt does not make public.
        try:
            session, handler = self.context._broker_instance.sessions.get(client_id, (None, None))
            stopped = session is client_session and handler._reader_stopped
        except AttributeError:
            self.context.logger.error("meterd's hook has stopped: it needs amqtt 0.12")
            self._stop()
            return
        old = self._connections.get(client_id)
        if not stopped or (old and old.handler is handler):
            return
        if old:
            self._add("disconnect", session=old.number)
        new = Connection(next(self._numbers), handler, active=bool(session.parent))
        self._connections[client_id] = new
        self._add("connect", session=new.number, resumed=new.active)
        self._tasks.add(task := asyncio.create_task(self._follow(client_id, new, stopped)))
        task.add_done_callback(self._tasks.discard)

    async def on_mqtt_packet_received(self, *, packet: Any, session: Any = None, **_: Any) -> None:
        known = self._connections.get(session.client_id) if session else None
        if not known or known.active or known.handler.session is not session:
            return
        if packet.fixed_header.packet_type in (PUBLISH, SUBSCRIBE, UNSUBSCRIBE):
            known.active = True
            self._add("request", session=known.number)

    async def _follow(self, client_id: str, connection: Connection, stopped: asyncio.Event) -> None:
        await stopped.wait()
        if self._connections.get(client_id) is connection:
            del self._connections[client_id]
            self._add("disconnect", session=connection.number)

    def _add(self, event: str, **fields: object) -> None:
        if len(self._held) >= MAX_HELD:
            self._held = []
        fields.update(event=event, stream=self._stream, seq=next(self._sequence))
        fields.update(timeout=TIMEOUT_SECONDS, snapshot_on_request=True)
        self._held.append({**fields, "happened_ms": time.time_ns() // 1_000_000})
        self._has_events.set()

    async def _beat(self) -> None:
        while True:
            self._add("heartbeat")
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _send(self) -> None:
        problem, snapshot_due = None, 0.0
        while await self._has_events.wait():
            self._has_events.clear()
            events, self._held = self._held, []
            try:
                wanted = await asyncio.to_thread(self._post, events)
            except Exception as error:
                if len(events) + len(self._held) <= MAX_HELD:
                    self._held[:0] = events
                if str(error) != problem:
                    problem = str(error)
                    self.context.logger.warning("cannot post to %s: %s", self.config.url, problem)
                await asyncio.sleep(HEARTBEAT_SECONDS)
                continue
            problem = None
            if wanted or time.monotonic() >= snapshot_due:
                snapshot_due = time.monotonic() + SNAPSHOT_SECONDS
                now = self._connections.values()
                self._add(
                    "snapshot", sessions=[{"session": c.number, "active": c.active} for c in now]
                )

    def _post(self, events: list[dict[str, Any]]) -> bool:
        """Returns whether meterd wants a snapshot. Only one thread at a time calls it."""
        token = Path(self.config.token_file).read_text(encoding="utf-8-sig").strip()
        if not token.isprintable():
            raise ValueError(f"{self.config.token_file} holds more than a token")
        http = self._http or HTTPConnection(
            urlsplit(self.config.url).netloc, timeout=TIMEOUT_SECONDS
        )
        self._http = None
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(http.close)
            http.request(
                "POST", "/", json.dumps(events).encode(), {"Authorization": f"Bearer {token}"}
            )
            with http.getresponse() as response:
                if response.status != 204:
                    raise OSError(f"it answered {response.status}; check the URL and the token")
            on_failure.pop_all()
        self._http = http
        return "Meterd-Snapshot" in response.headers

    def _stop(self) -> None:
        for task in self._tasks:
            task.cancel()
