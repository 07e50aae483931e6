"""Start-up, upload, sync and status at a site with a long past, and at one with a short past.

One pair of sites has ten years and one week of lines. The old lines carry one signature between
them: nothing here verifies lines of past months, and signing half a million would take minutes.

The other pair has metered the last two weeks, in 10,000 starts and in 10. Each start has its
coverage records, and all of it is truly signed.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import filterfalse, islice

from benchmarks.result import Result
from benchmarks.workbench import workbench
from meterd.auditlog.recorder import Author, Recorder
from meterd.formats.coverage import looks_like_record, parse_line_or_record
from meterd.formats.messages import join_lines
from meterd.metering.events import Fingerprint, Seeing, Tick, Unnamed
from meterd.metering.meter import Meter
from meterd.receiver.figures import sum_next_month
from meterd.receiver.store import lines as store
from tests.support.clock import MARCH_5
from tests.support.lines import CONTRACT, MAC, key, line, record, texts
from tests.support.mosquitto import Mosquitto
from tests.support.parties import Licensee, Vendor

_WEEK = 1008
_LINES_PER_INSTANCE = 4 * _WEEK
_ROUNDS = 25
_TARGET = 1.2


def run(scale: int = 1) -> list[Result]:
    years, starts = 10 * scale, 10_000 * scale
    return [
        *_compare(f"{years} years", _old_lines(years * 365 * 144), "a week", _old_lines(_WEEK)),
        *_compare(f"{starts:,} starts", _starts(starts), "10 starts", _starts(10)),
    ]


def _compare(name: str, past: Iterator[str], other: str, other_past: Iterator[str]) -> list[Result]:
    with workbench() as (programs, folder):
        source = {"type": "mosquitto-log", "path": str(Mosquitto(programs, folder / "broker").log)}
        sites = []
        for label, signed in (("long", past), ("short", other_past)):
            vendor = Vendor(programs, folder / f"{label} vendor").add_contract()
            site = Licensee(programs, folder / label, vendor, source=source)
            _pile_up(site, vendor, signed)
            vendor.start()
            site.run("upload")  # Builds the index, as the uploads of that time would have.
            sites.append(site)
        steps: dict[str, Callable[[Licensee], object]] = {
            "start-up": lambda site: site.start(),
            "upload": lambda site: site.run("upload"),
            "sync": lambda site: site.run("sync"),
            "status": lambda site: site.run("status", expect=None),
        }
        times: dict[tuple[str, Licensee], list[float]] = {}
        for week in range(_ROUNDS):
            counters = range(week * _WEEK + 1, (week + 1) * _WEEK + 1)
            records = [record(last, last - 143, last).text for last in counters[143::144]]
            for site in sites:
                site.add_pending(texts(counters))
                site.folder.disk.append(site.folder.pending_records, join_lines(records))
            for step_name, step in steps.items():
                for site in sites:
                    start = time.perf_counter()
                    step(site)
                    times.setdefault((step_name, site), []).append(time.perf_counter() - start)
            for site in sites:
                site.program.stop()
    medians = {step: [statistics.median(times[step, site]) for site in sites] for step in steps}
    return [
        Result(f"{step} after {name}", long, f"after {other}", short, "s", at_most=_TARGET)
        for step, (long, short) in medians.items()
    ]


def _pile_up(site: Licensee, vendor: Vendor, past: Iterator[str]) -> None:
    folder, signer = site.folder, key().public.fingerprint
    with vendor.opened() as service:
        while batch := list(islice(past, 20_000)):
            folder.disk.append(folder.record_history, join_lines(filter(looks_like_record, batch)))
            folder.disk.append(folder.history, join_lines(filterfalse(looks_like_record, batch)))
            verified = (store.VerifiedLine(parse_line_or_record(text), signer) for text in batch)
            with service.database.writing() as connection:
                store.add_lines(connection, verified)
        while sum_next_month(service, CONTRACT):
            pass


def _starts(count: int) -> Iterator[str]:
    """The lines and records of a sidecar that was started `count` times in the last two weeks."""
    span, author = 2 * _WEEK * 600, Author(key(), CONTRACT, MAC, "mosquitto-log")
    began = int(time.time()) // 600 * 600 - 600 - span
    meter = Meter(slot_seconds=600, start=began)
    meter.apply([Seeing(began), Unnamed(began, 25)], now=began)
    for number in range(count):
        instance, until = (
            f"{number * 0x9E3779B97F4A7C15 % 2**64:016x}",
            began + span * (number + 1) / count,
        )
        slots = range(int(meter.position) // 600 * 600 + 600, int(until), 600)
        prints = (Fingerprint(at, f"{at:016x}" * 2) for at in slots)
        meter.apply([*prints, Tick(until)], now=until)
        meter.flush()
        recorder = Recorder(instance)
        for counter, seen in enumerate(meter.take_observations(), 1):
            assert seen.slot
            recorder.add(seen, counter, author)
            yield line(counter, seen.slot.average, stamp=seen.slot.start, instance=instance).text
        yield from recorder.plan(None, site="site-1", final=True).closed


def _old_lines(count: int) -> Iterator[str]:
    contract, *_, signature = texts([1])[0].split("|")
    for number in range(count):
        instance, counter = divmod(number, _LINES_PER_INSTANCE)
        start = datetime.fromtimestamp(MARCH_5 - (count - number) * 600, UTC)
        fields = f"{instance:016x}|{start:%Y-%m-%d %H:%M:%S} UTC|1234.57|{counter + 1}"
        yield f"{contract}|{MAC}|S|{fields}|{signature}"
