"""This server's peak in the present month, by the rules of the monthly figures.

Verifying and adding up a month takes a while, and longer if the sidecar restarts all day. But the
rules never give a slot more than the plain sum of its lines. So the slot with the highest plain sum
is worked out first, and if the rules agree there, the other slots need no closer look.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain

from meterd.auditlog.folder import lines_and_records
from meterd.auditlog.index import month_offset
from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import storage_errors
from meterd.formats.line import SESSIONS
from meterd.sidecar.site import Site
from meterd.usage.aggregate import add_up
from meterd.usage.calendar import month_of, seconds_of
from meterd.usage.statistics import MonthFigures, make_reports


@dataclass(frozen=True)
class Peak:
    """The highest average of a month, and the start of the first slot that had it."""

    peak: Decimal
    peak_slot: int


def month_peak(site: Site) -> Peak | None:
    month = month_of(int(site.clock.now()))
    sums, texts = defaultdict[str, int](int), defaultdict(list)
    for stamp, average, text in _lines(site, month):
        digits = average.replace(".", "")  # Hundredths. The rules will refuse a damaged line.
        sums[stamp] += int(digits) if digits.isdecimal() and len(digits) < 20 else 0
        texts[stamp].append(text)
    # Slots shorter than the usual ten minutes may have to be averaged, which only the rules can do.
    if sums and all(stamp.endswith("0:00 UTC") for stamp in sums):
        highest = max(sorted(sums), key=sums.__getitem__)
        found = _figures(site, month, texts[highest])
        if found and found.peak * 100 == sums[highest]:
            return Peak(found.peak, found.peak_slot)
    found = this_month(site)
    return Peak(found.peak, found.peak_slot) if found else None


def this_month(site: Site) -> MonthFigures | None:
    month = month_of(int(site.clock.now()))
    return _figures(site, month, [text for _, _, text in _lines(site, month)])


def _lines(site: Site, month: str) -> Iterator[tuple[str, str, str]]:
    """The stamp, the average and the whole text of each line of the month, all unchecked."""
    folder = site.folder
    with storage_errors(f"read {folder.path}"):
        history = folder.lines(folder.history, month_offset(folder, month))
        for text in chain(folder.lines(folder.pending), history):
            fields = text.split("|", 6)
            if len(fields) == 7 and fields[4].startswith(month) and fields[2] == SESSIONS:
                yield fields[4], fields[5], text


def _figures(site: Site, month: str, lines: Sequence[str]) -> MonthFigures | None:
    instances = {text.split("|", 4)[3] for text in lines}
    named = ((text.split("|", 4), text) for text in _records(site, month))
    records = (text for fields, text in named if len(fields) == 5 and fields[3] in instances)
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
