"""What the sidecar costs beside a quiet Mosquitto, with the default slot, after an upload."""

import sys
import time
from pathlib import Path

import psutil

from benchmarks.debian import unpacked
from benchmarks.result import Result
from benchmarks.workbench import cpu_seconds, workbench
from tests.support.lines import texts
from tests.support.mosquitto import Mosquitto
from tests.support.parties import Licensee, Vendor
from tests.support.programs import Program, Programs, free_port

_BARE = "import asyncio; asyncio.run(asyncio.sleep(86400))"
_WEEK = range(1, 1009)


def run(scale: int = 1) -> list[Result]:
    """The scale multiplies the time for which it is watched."""
    seconds = 60 * scale
    with workbench() as (programs, folder):
        broker = Mosquitto(programs, folder / "broker")
        vendor = Vendor(programs, folder / "vendor").add_contract().start()
        source = {"type": "mosquitto-log", "path": str(broker.log)}
        site = Licensee(programs, folder / "site", vendor, source=source)
        site.add_pending(texts(_WEEK))  # They are overdue, so they go at once.
        sidecar = site.start().program
        bare, exporter = programs.start(sys.executable, "-c", _BARE), _exporter(programs, broker)
        sidecar.wait_for_output(f"uploaded {len(_WEEK):,} lines")
        time.sleep(3)
        before = cpu_seconds(sidecar)
        time.sleep(seconds)
        share = (cpu_seconds(sidecar) - before) / seconds * 100
        memory = _megabytes(sidecar)
        return [
            Result("idle sidecar", memory, "bare asyncio", _megabytes(bare), "MB", at_most=2.5),
            Result("idle sidecar", memory, "prometheus-mqtt-exporter", _megabytes(exporter), "MB"),
            Result("idle sidecar", share, "allowed", 0.1, "% of a core", at_most=1),
        ]


def _exporter(programs: Programs, broker: Mosquitto) -> Program:
    folder, port = Path(broker.conf).parent, free_port()
    root = unpacked(folder, "prometheus-mqtt-exporter")
    settings = (root / "etc/prometheus/mqtt-exporter.yaml").read_text()
    (folder / "exporter.yaml").write_text(
        settings.replace("localhost:1883", f"127.0.0.1:{broker.port}")
    )
    exporter = programs.start(
        *(root / "usr/bin/prometheus-mqtt-exporter", "-config", folder / "exporter.yaml"),
        *("-listen-address", "127.0.0.1", "-listen-port", port),
    )
    exporter.wait_for_port(port)
    return exporter


def _megabytes(program: Program) -> float:
    return psutil.Process(program.process.pid).memory_info().rss / 1e6
