"""What the demo's MQTT clients do, and what each slot must therefore show."""

import contextlib
from dataclasses import dataclass
from decimal import Decimal

import aiomqtt

SLOT_SECONDS = 3


@dataclass(frozen=True)
class Step:
    """What the clients do in the middle of one slot. Nothing happens in the slot after it."""

    description: str
    connected: int
    counted: int
    connect: tuple[str, ...] = ()
    subscribe: tuple[str, ...] = ()
    publish: tuple[str, ...] = ()
    leave: tuple[str, ...] = ()


STEPS = (
    Step("6 connect, 2 of them subscribe", 6, 2, connect=tuple("abcdef"), subscribe=("a", "b")),
    Step("2 more publish", 6, 4, publish=("c", "d")),
    Step("3 active ones leave", 3, 1, leave=("a", "b", "c")),
)


def is_expected(slot: int, average: Decimal) -> bool:
    """A quiet slot shows the exact count. One with a step lies between the old and new counts."""
    counts = [0, *(step.counted for step in STEPS)]
    before, after = counts[slot // 2], counts[slot // 2 + 1]
    return average == after if slot % 2 else min(before, after) < average < max(before, after)


class ScenarioClients(contextlib.AsyncExitStack):
    """The demo's MQTT clients. Those that remain are disconnected at the end of the block."""

    def __init__(self, port: int) -> None:
        super().__init__()
        self._port = port
        self._clients: dict[str, tuple[aiomqtt.Client, contextlib.AsyncExitStack]] = {}

    async def perform(self, step: Step) -> None:
        for name in step.connect:
            own = await self.enter_async_context(contextlib.AsyncExitStack())
            client = aiomqtt.Client("127.0.0.1", self._port, identifier=f"demo-{name}")
            self._clients[name] = await own.enter_async_context(client), own
        for name in step.subscribe:
            await self._clients[name][0].subscribe("news")
        for name in step.publish:
            await self._clients[name][0].publish("readings", b"21.5", qos=1)
        for name in step.leave:
            await self._clients.pop(name)[1].aclose()
