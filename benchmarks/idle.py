"""What the sidecar costs beside a quiet Mosquitto, with the default slot, after an upload.

One sidecar has monitoring on, and is scraped every 15 seconds, as Prometheus usually is set.
"""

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
from tests.support.scraping import metrics

_BARE = "import asyncio; asyncio.run(asyncio.sleep(86400))"
_WEEK = range(1, 1009)
_NAMES = ("idle sidecar", "idle sidecar, scraped")
_SCRAPE_SECONDS = 15
_EARLIER_SCRAPES = 500


def run(scale: int = 1) -> list[Result]:
    """The scale multiplies the time for which it is watched."""
    seconds = 60 * scale
    with workbench() as (programs, folder):
        broker = Mosquitto(programs, folder / "broker")
        vendor = Vendor(programs, folder / "vendor").add_contract().start()
        source = {"type": "mosquitto-log", "path": str(broker.log)}
        port = free_port()
        sites = [
            Licensee(programs, folder / "plain", vendor, source=source),
            Licensee(
                programs, folder / "scraped", vendor, source=source, monitoring={"listen": port}
            ),
        ]
        for site in sites:
            site.add_pending(texts(_WEEK))  # They are overdue, so they go at once.
            site.start().program.wait_for_output(f"uploaded {len(_WEEK):,} lines")
        plain, scraped = (site.program for site in sites)
        bare, exporter = programs.start(sys.executable, "-c", _BARE), _exporter(programs, broker)
        for _ in range(_EARLIER_SCRAPES):
            metrics(port)
        time.sleep(3)
        before = [cpu_seconds(sidecar) for sidecar in (plain, scraped)]
        for _ in range(seconds // _SCRAPE_SECONDS):
            assert "meterd_problems" in metrics(port)
            time.sleep(_SCRAPE_SECONDS)
        results, baseline = [], _megabytes(bare)
        for name, sidecar, start in zip(_NAMES, (plain, scraped), before, strict=True):
            memory, share = _megabytes(sidecar), (cpu_seconds(sidecar) - start) / seconds * 100
            results += [
                Result(name, memory, "bare asyncio", baseline, "MB", at_most=2.2),
                Result(name, share, "allowed", 0.1, "% of a core", at_most=1),
            ]
        rival = _megabytes(exporter)
        return [*results, Result(_NAMES[1], memory, "prometheus-mqtt-exporter", rival, "MB")]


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
