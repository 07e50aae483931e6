"""Following the debug log in a container's wrapper, beside the most lines that the broker writes.

The broker writes a plain file, which is then wrapped with the times of its own lines. So the
runtime's work, which would only slow the broker, is left out of the baseline.
"""

import asyncio
import logging

from benchmarks.mosquitto_load import Traffic, follow
from benchmarks.result import Result
from benchmarks.workbench import workbench
from tests.support.mosquitto import Mosquitto
from tests.support.wrappers import WRAPPERS

LINES = 400_000
_FORMS = {
    "Docker's JSON file": ("docker", 5),
    "Kubernetes' file": ("containerd", 5),
    "rsyslog's file": ("rsyslog", None),
}


def run(scale: int = 1) -> list[Result]:
    logging.getLogger("meterd.sources").setLevel(logging.ERROR)
    return [result for subscribers in (1, 10) for result in _measure(subscribers, scale)]


def _measure(subscribers: int, scale: int) -> list[Result]:
    results = []
    with workbench() as (programs, folder):
        broker = Mosquitto(programs, folder / "broker")
        traffic = Traffic(broker, subscribers)
        theirs = traffic.send(LINES * scale // (1 + subscribers))
        last = broker.client("last").subscribe()
        lines = broker.log.read_bytes().splitlines()
        for form, (name, target) in _FORMS.items():
            log, wrap = folder / name, WRAPPERS[name]
            made = {line: wrap(line, int(line[:10])) for line in set(lines)}
            log.write_bytes(b"".join(map(made.get, lines)))
            ours = asyncio.run(follow(log, traffic.sessions + 1))
            rates = len(lines) / ours, "the broker", len(lines) / theirs
            title = f"{form}, each message to {subscribers}"
            results.append(Result(title, *rates, "lines/s", at_least=target))
        last.drop()
    return results
