"""An embedded amqtt broker, with the hook that any broker needs for the `mqtt` source."""

import asyncio
import contextlib
import json
import secrets
from collections.abc import AsyncIterator
from typing import Any

from amqtt.broker import Broker, BrokerContext
from amqtt.plugins.base import BasePlugin

TOPIC = "meterd/events"
_HEARTBEAT_SECONDS = 5


class EventHook(BasePlugin[BrokerContext]):  # type: ignore[misc]
    """A broker plugin that publishes numbered JSON events, and a snapshot for each subscriber."""

    def __init__(self, context: BrokerContext) -> None:
        super().__init__(context)
        self._stream = secrets.token_hex(4)
        self._published = 0
        self._is_active: dict[str, bool] = {}
        self._heartbeat: asyncio.Task[None] | None = None

    async def on_broker_post_start(self) -> None:
        self._heartbeat = asyncio.create_task(self._send_heartbeats())

    async def on_broker_pre_shutdown(self) -> None:
        if self._heartbeat:
            self._heartbeat.cancel()

    async def on_broker_client_connected(self, *, client_id: str, **_: Any) -> None:
        self._is_active[client_id] = False
        await self._publish(event="connect", session=client_id)

    async def on_broker_client_disconnected(self, *, client_id: str, **_: Any) -> None:
        self._is_active.pop(client_id, None)
        await self._publish(event="disconnect", session=client_id)

    async def on_broker_client_subscribed(self, *, client_id: str, topic: str, **_: Any) -> None:
        await self._request(client_id)
        if topic == TOPIC:
            await self._snapshot()

    async def on_broker_client_unsubscribed(self, *, client_id: str, **_: Any) -> None:
        await self._request(client_id)

    async def on_broker_message_received(self, *, client_id: str, **_: Any) -> None:
        await self._request(client_id)

    async def _request(self, client_id: str) -> None:
        if self._is_active.get(client_id) is False:
            self._is_active[client_id] = True
            await self._publish(event="request", session=client_id)

    async def _snapshot(self) -> None:
        sessions = [{"session": name, "active": state} for name, state in self._is_active.items()]
        await self._publish(event="snapshot", sessions=sessions)

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            await self._publish(event="heartbeat")

    async def _publish(self, **event: object) -> None:
        self._published += 1
        event.update(stream=self._stream, seq=self._published, timeout=4 * _HEARTBEAT_SECONDS)
        await self.context.broadcast_message(TOPIC, json.dumps(event).encode())


@contextlib.asynccontextmanager
async def running_broker(port: int) -> AsyncIterator[None]:
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True},
                f"{__name__}.EventHook": {},
            },
        }
    )
    await broker.start()
    try:
        yield
    finally:
        await broker.shutdown()
