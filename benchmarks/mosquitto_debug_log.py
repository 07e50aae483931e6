"""Following Mosquitto's debug log, beside the most lines that the broker can write to it.

Both are in lines for each second of CPU time, as the broker has one thread and so has the source.
"""

import asyncio
import logging

from benchmarks.mosquitto_load import Traffic, follow
from benchmarks.result import Result
from benchmarks.workbench import workbench
from tests.support.mosquitto import Mosquitto

LINES = 2_000_000


def run(scale: int = 1) -> list[Result]:
    logging.getLogger("meterd.sources").setLevel(logging.ERROR)
    return [
        _measure("publishes to nobody", 0, scale, from_the_start=True),
        _measure("publishes to one subscriber", 1, scale, from_the_start=True),
        _measure("publishes to ten subscribers", 10, scale, from_the_start=True),
        _measure("the same, the broker's start rotated away", 10, scale, from_the_start=False),
    ]


def _measure(name: str, subscribers: int, scale: int, *, from_the_start: bool) -> Result:
    with workbench() as (programs, folder):
        broker = Mosquitto(programs, folder / "broker")
        if not from_the_start:
            broker.client("early").disconnect()
            broker.log.write_bytes(b"")
        traffic = Traffic(broker, subscribers)
        theirs = traffic.send(LINES * scale // (1 + subscribers))
        last = broker.client("last").subscribe()
        with broker.log.open("rb") as file:
            lines = sum(1 for _ in file)
        ours = asyncio.run(follow(broker.log, traffic.sessions + 1))
        last.drop()
    return Result(name, lines / ours, "the broker", lines / theirs, "lines/s", at_least=10)
