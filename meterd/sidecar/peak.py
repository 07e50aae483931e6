"""This server's peak in the present month, by the rules of the monthly figures."""

from collections.abc import Iterator

from meterd.auditlog.folder import well_formed
from meterd.auditlog.index import month_offset
from meterd.base.atomic_io import storage_errors
from meterd.formats.line import SESSIONS, Line
from meterd.sidecar.site import Site
from meterd.usage.aggregate import add_up
from meterd.usage.calendar import month_of
from meterd.usage.statistics import MonthFigures, make_reports


def this_month(site: Site) -> MonthFigures | None:
    month = month_of(int(site.clock.now()))

    def lines() -> Iterator[Line]:
        folder = site.folder
        for path, offset in ((folder.pending, 0), (folder.history, month_offset(folder, month))):
            for line in well_formed(t for t in folder.lines(path, offset) if f"|{month}-" in t):
                ours = (line.contract, line.type) == (site.contract, SESSIONS)
                if ours and line.signer(site.keys.public):
                    yield line

    with storage_errors(f"read {site.folder.path}"):
        reports = make_reports(add_up(lines(), only=month))
    return reports[0].months[0] if reports else None
