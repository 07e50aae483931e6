"""Start-up, upload, sync and status at a site with ten years of history, and at a new one.

The old lines carry one signature between them: nothing here verifies lines of past months, and
signing half a million would take minutes.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import islice

from benchmarks.result import Result
from benchmarks.workbench import workbench
from meterd.formats.line import parse_line
from meterd.formats.messages import join_lines
from meterd.receiver.store import lines as store
from tests.support.clock import MARCH_5
from tests.support.lines import MAC, key, texts
from tests.support.mosquitto import Mosquitto
from tests.support.parties import Licensee, Vendor

_WEEK = 1008
_LINES_PER_INSTANCE = 4 * _WEEK
_ROUNDS = 5
_TARGET = 1.2


def run(scale: int = 1) -> list[Result]:
    years = 10 * scale
    with workbench() as (programs, folder):
        source = {"type": "mosquitto-log", "path": str(Mosquitto(programs, folder / "broker").log)}
        sites = []
        for name, count in (("old", years * 365 * 144), ("new", _WEEK)):
            vendor = Vendor(programs, folder / f"{name} vendor").add_contract()
            site = Licensee(programs, folder / name, vendor, source=source)
            _pile_up(site, vendor, count)
            vendor.start()
            site.run("upload")  # Builds the index, as the uploads of those years would have.
            sites.append(site)
        steps: dict[str, Callable[[Licensee], object]] = {
            "start-up": lambda site: site.start(),
            "upload": lambda site: site.run("upload"),
            "sync": lambda site: site.run("sync"),
            "status": lambda site: site.run("status", expect=None),
        }
        times: dict[tuple[str, Licensee], list[float]] = {}
        for week in range(_ROUNDS):
            pending = texts(range(week * _WEEK + 1, (week + 1) * _WEEK + 1))
            for site in sites:
                site.add_pending(pending)
                for name, step in steps.items():
                    start = time.perf_counter()
                    step(site)
                    times.setdefault((name, site), []).append(time.perf_counter() - start)
                site.program.stop()
    medians = {name: [statistics.median(times[name, site]) for site in sites] for name in steps}
    return [
        Result(f"{name} after {years} years", old, "after a week", new, "s", at_most=_TARGET)
        for name, (old, new) in medians.items()
    ]


def _pile_up(site: Licensee, vendor: Vendor, count: int) -> None:
    old, signer = _old_lines(count), key().public.fingerprint
    with vendor.opened() as service, site.folder.history.open("wb") as history:
        while batch := list(islice(old, 20_000)):
            history.write(join_lines(batch))
            with service.database.writing() as connection:
                store.add_lines(
                    connection, (store.VerifiedLine(parse_line(t), signer) for t in batch)
                )


def _old_lines(count: int) -> Iterator[str]:
    contract, *_, signature = texts([1])[0].split("|")
    for number in range(count):
        instance, counter = divmod(number, _LINES_PER_INSTANCE)
        start = datetime.fromtimestamp(MARCH_5 - (count - number) * 600, UTC)
        fields = f"{instance:016x}|{start:%Y-%m-%d %H:%M:%S} UTC|1234.57|{counter + 1}"
        yield f"{contract}|{MAC}|S|{fields}|{signature}"
