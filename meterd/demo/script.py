"""What the demo's MQTT clients do, and what each slot must therefore show."""

import contextlib
from dataclasses import dataclass
from decimal import Decimal

import aiomqtt

SLOT_SECONDS = 3


@dataclass(frozen=True)
class Scene:
    """Played in the middle of one slot. The slot after it is left quiet."""

    story: str
    connected: int
    counted: int
    connect: tuple[str, ...] = ()
    subscribe: tuple[str, ...] = ()
    publish: tuple[str, ...] = ()
    leave: tuple[str, ...] = ()


SCENES = (
    Scene("6 connect, 2 of them subscribe", 6, 2, connect=tuple("abcdef"), subscribe=("a", "b")),
    Scene("2 more publish", 6, 4, publish=("c", "d")),
    Scene("3 active ones leave", 3, 1, leave=("a", "b", "c")),
)


def is_right(slot: int, average: Decimal) -> bool:
    """A quiet slot shows the count exactly. One with a scene lies between before and after."""
    counts = [0, *(scene.counted for scene in SCENES)]
    before, after = counts[slot // 2], counts[slot // 2 + 1]
    return average == after if slot % 2 else min(before, after) < average < max(before, after)


class Clients(contextlib.AsyncExitStack):
    def __init__(self, port: int) -> None:
        super().__init__()
        self._port = port
        self._clients: dict[str, tuple[aiomqtt.Client, contextlib.AsyncExitStack]] = {}

    async def play(self, scene: Scene) -> None:
        for name in scene.connect:
            own = await self.enter_async_context(contextlib.AsyncExitStack())
            client = aiomqtt.Client("127.0.0.1", self._port, identifier=f"demo-{name}")
            self._clients[name] = await own.enter_async_context(client), own
        for name in scene.subscribe:
            await self._clients[name][0].subscribe("news")
        for name in scene.publish:
            await self._clients[name][0].publish("readings", b"21.5", qos=1)
        for name in scene.leave:
            await self._clients.pop(name)[1].aclose()
