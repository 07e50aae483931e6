"""Measures the error of every source that has a real broker here, as docs/brokers.md states it.

Each broker gets the same five minutes of clients, and every setting is the default or the manual's.
The light brokers run together, and each RabbitMQ alone. Run it with `-s` to see the figures.

A busy machine must not pass for an error of the source. So the truth is a range, which widens when
the broker is slow to answer, and time that the source reports as blind is left out of it.
"""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest

from meterd.metering.meter import Meter
from tests.support.brokers import HookedBroker, Nats, start_aedes
from tests.support.client_script import ClientScript
from tests.support.mosquitto import Mosquitto
from tests.support.programs import free_port
from tests.support.rabbitmq import VERSIONS, Cluster
from tests.support.sources import watching

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

# Percentage points by which a run may differ from the manual, because polls fall at other moments.
SPREAD = 1.5
# The manual rounds to a tenth.
ROUNDING = 0.05
# Time for each source to notice that the last client has left.
AFTERMATH_SECONDS = 15
MAX_BLIND_SECONDS = 30


@dataclass(frozen=True)
class Error:
    """The least and the most by which the billed time can differ from the truth, in percent."""

    least: float
    most: float
    blind_seconds: float


def error_of(watch, script):
    start, end = int(script.began) + 1, int(script.ended) + AFTERMATH_SECONDS
    meter = Meter(slot_seconds=1, start=start)
    meter.apply(watch.events, now=end)
    billed = float(sum(slot.average for slot in meter.take_slots()))
    blind = [*meter.take_blind_intervals(), *filter(None, [meter.blind])]
    edges = [start, *(at for interval in blind for at in (interval.start, interval.end)), end]
    seen = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
    least, most = (sum(script.truth(a, b)[side] * (b - a) for a, b in seen) for side in (0, 1))
    blind_seconds = sum(interval.end - interval.start for interval in blind)
    return Error(100 * (billed / most - 1), 100 * (billed / least - 1), blind_seconds)


async def measure(port, source):
    async with watching(source) as watch:
        await watch.shows(0)
        script = await asyncio.to_thread(ClientScript, port)
        # A plain count comes at intervals. Starting just after one puts the rest at fixed moments.
        await watch.shows(1)
        with ThreadPoolExecutor(1) as thread:
            await asyncio.wrap_future(thread.submit(script.run))
        await watch.reaches(script.ended + AFTERMATH_SECONDS)
    return error_of(watch, script)


async def compare_with_the_manual(brokers):
    """`brokers` holds the MQTT port and the source of each, by its name in the manual."""
    measured = await asyncio.gather(*(measure(*broker) for broker in brokers.values()))
    errors = dict(zip(brokers, measured, strict=True))
    for name, error in errors.items():
        print(
            f"{name}: {error.least:+.2f}% to {error.most:+.2f}%, {error.blind_seconds:.0f}s blind"
        )
    manual = (Path(__file__).parents[2] / "docs/brokers.md").read_text()
    for name, error in errors.items():
        [figure] = re.findall(rf"(?m)^\| {re.escape(name)} \|.*?\| ([+-]?[0-9.]+)% \|", manual)
        stated = float(figure)
        allowed = SPREAD if stated else ROUNDING
        assert error.blind_seconds <= MAX_BLIND_SECONDS, name
        assert error.least - allowed <= stated <= error.most + allowed, name


@pytest.mark.parametrize("version", VERSIONS)
async def test_rabbitmqs_error_is_what_the_manual_says(programs, open_folder, version):
    node = Cluster(programs, open_folder / version, version).add()
    await compare_with_the_manual({f"RabbitMQ {version}": (node.mqtt, node.source(every=None))})


async def test_each_other_sources_error_is_what_the_manual_says(programs, open_folder):
    def mqtt(port, dialect, *more):
        lines = ["type: mqtt", f"url: mqtt://127.0.0.1:{port}", f"dialect: {dialect}", *more]
        return port, "\n".join(lines)

    brokers = {}
    for name in ("Aedes", "amqtt"):
        broker = HookedBroker(programs, open_folder / name, name.lower())
        brokers[f"{name} with the hook"] = broker.port, broker.source
    nats = Nats(programs, open_folder / "nats")
    brokers["NATS"] = nats.mqtt, f"type: nats\nurl: http://127.0.0.1:{nats.http}"
    start_aedes(programs, port := free_port())
    brokers["Aedes without the hook"] = mqtt(port, "aedes")
    types = ("error", "warning", "notice", "information", "subscribe", "unsubscribe")
    port = Mosquitto(programs, open_folder / "topics", "log_dest topic", log_types=types).port
    brokers["Mosquitto's log topics"] = mqtt(port, "mosquitto")
    port = Mosquitto(programs, open_folder / "count").port
    brokers["A plain count"] = mqtt(port, "count", "topic: $SYS/broker/clients/connected")
    await compare_with_the_manual(brokers)
