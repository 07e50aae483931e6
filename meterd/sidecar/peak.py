"""This server's peak in the present month, by the rules of the monthly figures.

Verifying and adding up a month takes a while, and longer if the sidecar restarts all day. But the
rules never give a slot more than the plain sum of its lines. So the slot with the highest plain sum
is worked out first, and if the rules agree there, the other slots need no closer look.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain

from meterd.auditlog.folder import lines_and_records
from meterd.auditlog.index import month_offset
from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import storage_errors
from meterd.formats.line import SESSIONS
from meterd.sidecar.site import Site
from meterd.usage.aggregate import MARGIN_SECONDS, add_up
from meterd.usage.calendar import month_of, seconds_of
from meterd.usage.statistics import MonthFigures, make_reports


@dataclass(frozen=True)
class Peak:
    """The highest average of a month, and the start of the first slot that had it."""

    peak: Decimal
    peak_slot: int


def month_peak(site: Site) -> Peak | None:
    month = month_of(int(site.clock.now()))
    by_stamp = _lines_by_stamp(site, month)
    # Slots shorter than the usual ten minutes may have to be averaged, which only the rules can do.
    if by_stamp and all(stamp.endswith("0:00 UTC") for stamp in by_stamp):
        stamps, reach = sorted(by_stamp), MARGIN_SECONDS // 600
        highest = max(stamps, key=lambda stamp: _plain_sum(by_stamp[stamp]))
        at = stamps.index(highest)
        near = (by_stamp[stamp] for stamp in stamps[max(at - reach, 0) : at + reach + 1])
        found = _figures(site, month, list(chain.from_iterable(near)))
        if found and found.peak * 100 == _plain_sum(by_stamp[highest]):
            return Peak(found.peak, found.peak_slot)
    found = this_month(site)
    return Peak(found.peak, found.peak_slot) if found else None


def this_month(site: Site) -> MonthFigures | None:
    month = month_of(int(site.clock.now()))
    return _figures(site, month, list(chain.from_iterable(_lines_by_stamp(site, month).values())))


def _lines_by_stamp(site: Site, month: str) -> dict[str, list[str]]:
    folder, found = site.folder, defaultdict(list)
    with storage_errors(f"read {folder.path}"):
        history = folder.lines(folder.history, month_offset(folder, month))
        for text in chain(folder.lines(folder.pending), history):
            fields = text.split("|", 5)
            if len(fields) == 6 and fields[4].startswith(month) and fields[2] == SESSIONS:
                found[fields[4]].append(text)
    return found


def _plain_sum(texts: Iterable[str]) -> int:
    """In hundredths. A damaged line counts for nothing."""
    averages = (text.split("|", 6)[5].replace(".", "") for text in texts)
    return sum(int(digits) for digits in averages if digits.isdecimal() and len(digits) < 20)


def _figures(site: Site, month: str, lines: Sequence[str]) -> MonthFigures | None:
    instances = {text.split("|", 4)[3] for text in lines}
    records = (
        text for text in _records(site, month) if instances.intersection(text.split("|", 4)[3:4])
    )
    with storage_errors(f"read {site.folder.path}"):
        items = lines_and_records(chain(lines, records))
        ours = (x for x in items if x.contract == site.contract and x.signer(site.keys.public))
        reports = make_reports(add_up(ours, only=month))
    return reports[0].months[0] if reports else None


def _records(site: Site, month: str) -> Iterator[str]:
    """Those that began in this month or the one before, and perhaps some older ones."""
    folder, before = site.folder, month_of(seconds_of(month).start - 1)
    offset = month_offset(folder, before, folder.coverage)
    yield from folder.lines(folder.record_history, offset)
    yield from Pending(folder).records()
