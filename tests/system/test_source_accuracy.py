"""Measures the error of every source that has a real broker here, as docs/brokers.md states it.

All brokers get the same five minutes of clients at the same time, and every setting is the default
or the manual's. Run it with `-s` to see the figures.
"""

import asyncio
import contextlib
import math
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.brokers import HookedBroker, Nats, start_aedes
from tests.support.client_script import ClientScript
from tests.support.mosquitto import Mosquitto
from tests.support.programs import free_port
from tests.support.rabbitmq import VERSIONS, Cluster
from tests.support.sources import watching

SLOT_SECONDS = 30
# Percentage points by which a run may differ from the manual: polls fall at other moments.
SPREAD = 5


def start_brokers(programs, folder):
    """By each one's name in the manual: its MQTT port, and its source."""

    def mqtt(port, dialect, *more):
        lines = ["type: mqtt", f"url: mqtt://127.0.0.1:{port}", f"dialect: {dialect}", *more]
        return port, "\n".join(lines)

    brokers = {}
    for version in VERSIONS:
        node = Cluster(programs, folder / version, version).add()
        brokers[f"RabbitMQ {version}"] = node.mqtt, node.source(every="5s")
    for name in ("Aedes", "amqtt"):
        broker = HookedBroker(programs, folder / name, name.lower())
        brokers[f"{name} with the hook"] = broker.port, broker.source
    nats = Nats(programs, folder / "nats")
    brokers["NATS"] = nats.mqtt, f"type: nats\nurl: http://127.0.0.1:{nats.http}"
    start_aedes(programs, port := free_port())
    brokers["Aedes without the hook"] = mqtt(port, "aedes")
    types = ("error", "warning", "notice", "information", "subscribe", "unsubscribe")
    port = Mosquitto(programs, folder / "topics", "log_dest topic", log_types=types).port
    brokers["Mosquitto's log topics"] = mqtt(port, "mosquitto")
    port = Mosquitto(programs, folder / "count").port
    brokers["A plain count"] = mqtt(port, "count", "topic: $SYS/broker/clients/connected")
    return brokers


@pytest.mark.slow
@pytest.mark.timeout(1200)
async def test_each_sources_error_is_what_the_manual_says(programs, open_folder):
    brokers = start_brokers(programs, open_folder)
    scripts = {name: ClientScript(port) for name, (port, _) in brokers.items()}
    watches = {}
    async with contextlib.AsyncExitStack() as stack:
        for name, (_, source) in brokers.items():
            watches[name] = await stack.enter_async_context(watching(source, SLOT_SECONDS))
        await asyncio.gather(*(watch.shows(0) for watch in watches.values()))
        with ThreadPoolExecutor(len(scripts)) as threads:
            await asyncio.gather(
                *(asyncio.wrap_future(threads.submit(script.run)) for script in scripts.values())
            )
        end = max(script.ended for script in scripts.values()) + SLOT_SECONDS + 15
        await asyncio.sleep(SLOT_SECONDS)
        await asyncio.gather(*(watch.reaches(end) for watch in watches.values()))

    errors = {}
    for name, script in scripts.items():
        averages = watches[name].averages()
        first = math.floor(script.began / SLOT_SECONDS) * SLOT_SECONDS
        slots = range(first, max(averages) + 1, SLOT_SECONDS)
        truth = sum(sum(script.truth(start, start + SLOT_SECONDS)) / 2 for start in slots)
        errors[name] = 100 * (sum(averages[start] for start in slots) / truth - 1)
        print(f"{name}: {errors[name]:+.1f}%, {script.resumes} resumes, {truth=:.1f}")
    manual = (Path(__file__).parents[2] / "docs/brokers.md").read_text()
    for name, error in errors.items():
        [stated] = re.findall(rf"(?m)^\| {re.escape(name)} \|.*?\| ([+-]?[0-9.]+)% \|", manual)
        assert abs(error - float(stated)) <= (SPREAD if float(stated) else 0.2), name
        assert error * float(stated) >= 0, f"{name} errs in the other direction"
