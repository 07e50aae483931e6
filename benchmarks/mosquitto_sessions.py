"""The memory of `meterd run` with 100,000 live sessions, and after millions more came and went.

One machine has too few ports for that many clients, so the log is written here, as 2.1 words it.
"""

import time
from pathlib import Path

import psutil

from benchmarks.result import Result
from benchmarks.workbench import workbench
from tests.support.mosquitto_clients import Sidecar
from tests.support.mosquitto_log import Wording, as_log

SESSIONS = 100_000
CHANGES = 5_000_000
_AT_ONCE = 50_000
_PER_FILE = 250_000

_CONNECT = (
    "{now}: New connection from {address} on port 8883.\n"
    "{now}: New client connected from {address} as {client} (p4, c1, k60, u'plant').\n"
)
_JOIN = _CONNECT + "{now}: meterd:\tfirst request from {client}\n"
_LEAVE = "{now}: Client {client} [{address}] disconnected: connection closed by client.\n"


def run(scale: int = 1) -> list[Result]:
    """The scale multiplies the sessions, and with them the churn that precedes `CHANGES`."""
    sessions = SESSIONS * scale
    slot = 2 if scale < 5 else 20  # Each slot brings a checkpoint.
    with workbench() as (programs, folder):
        log = folder / "mosquitto.log"
        log.write_bytes(as_log(Wording("2.1.2").start(), int(time.time())))
        sidecar = Sidecar(programs, folder / "site", log, f"{slot}s")
        idle = _memory(sidecar, slot)
        for first in range(0, sessions, _AT_ONCE):
            _append(log, _JOIN, first)
        sidecar.shows(sessions)
        full = _memory(sidecar, slot)
        # The tables settle at their working size once every session has been replaced twice.
        _replace(sidecar, log, sessions, 0, 2 * sessions)
        settled = _memory(sidecar, slot)
        _replace(sidecar, log, sessions, 2 * sessions, CHANGES // 2)
        after = _memory(sidecar, slot)
        sidecar.program.stop()
        sidecar.start()
        sidecar.shows(sessions)
        restarted = _memory(sidecar, slot)
    return [
        Result("a live session", (full - idle) / sessions, "allowed", 300, "bytes", at_most=1),
        Result("after churn", (after - idle) / sessions, "allowed", 300, "bytes", at_most=1),
        Result(
            "after a restart", (restarted - idle) / sessions, "allowed", 300, "bytes", at_most=1
        ),
        Result(
            f"after {CHANGES:,} connects and disconnects",
            after / 1e6,
            "before them",
            settled / 1e6,
            "MB",
            at_most=1.02,
        ),
    ]


def _replace(sidecar: Sidecar, log: Path, sessions: int, oldest: int, count: int) -> None:
    """Rotates the log as it goes."""
    for start in range(oldest, oldest + count, _PER_FILE):
        log.replace(log.with_name("mosquitto.log.1"))
        for first in range(start, min(start + _PER_FILE, oldest + count), _AT_ONCE):
            _append(log, _LEAVE, first)
            _append(log, _JOIN, first + sessions)
        # An idle client comes and goes. Only then are there more connections than `sessions`.
        for lines, extra in ((_CONNECT, 1), (_LEAVE, 0)):
            with log.open("a") as file:
                file.write(lines.format(now=int(time.time()), client="idle", address="10.0.0.1:1"))
            sidecar.shows(sessions, extra)


def _append(log: Path, lines: str, first: int) -> None:
    now = int(time.time())
    with log.open("a") as file:
        file.writelines(
            lines.format(
                now=now,
                client=f"sensor-{number:016x}",
                address=f"10.{number >> 16 & 255}.{number >> 8 & 255}.{number & 255}:50000",
            )
            for number in range(first, first + _AT_ONCE)
        )


def _memory(sidecar: Sidecar, slot: int) -> int:
    """Resident bytes between checkpoints, after at least one."""
    process, samples = psutil.Process(sidecar.program.process.pid), []
    time.sleep(1.5 * slot)
    for _ in range(20):
        time.sleep(0.1)
        samples.append(process.memory_info().rss)
    return sorted(samples)[len(samples) // 2]
