"""Which months a contract's page shows. A period is a month, a year, or "" for the latest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from meterd.formats.rangeset import RangeSet
from meterd.usage.statistics import ServerFigures, UsageReport

_LATEST = 12


@dataclass(frozen=True)
class _PartialReport(UsageReport):
    """Some months of a report. A silence that began before them, or ends after, still shows."""

    whole: UsageReport

    def servers(self) -> list[ServerFigures]:
        shown = RangeSet(((self.seconds[0], self.seconds[-1]),))
        silent = {server.site: server.silent & shown for server in self.whole.servers()}
        return [replace(server, silent=silent[server.site]) for server in super().servers()]


def narrowed(reports: Sequence[UsageReport], period: str) -> list[UsageReport]:
    """Sessions come before push devices."""
    shown = _shown(_months(reports), period)
    return [
        _PartialReport(report.contract, report.type, months[-1].limit, months, report)
        for report in sorted(reports, key=lambda report: report.type, reverse=True)
        if (months := tuple(month for month in report.months if month.month in shown))
    ]


def choices(reports: Sequence[UsageReport], period: str) -> list[tuple[str, str]]:
    """Each with its label. Months before the latest are reached through their year."""
    months = _months(reports)
    near, shown = months[-_LATEST:], _shown(months, period)
    if len(months) < 2:
        return []
    if months == near:
        return [("", "All"), *((month, month) for month in reversed(months))]
    if not set(shown) <= set(near):
        near = _shown(months, shown[0][:4])
    years = sorted({month[:4] for month in months}, reverse=True)
    return [("", f"Latest {_LATEST}"), *((name, name) for name in (*years, *reversed(near)))]


def _months(reports: Sequence[UsageReport]) -> list[str]:
    return sorted({month.month for report in reports for month in report.months})


def _shown(months: list[str], period: str) -> list[str]:
    return [month for month in months if month.startswith(period)] if period else months[-_LATEST:]
