"""Monthly figures for other programs: JSON, and CSV that a spreadsheet cannot be made to run."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

from meterd.formats.rangeset import RangeSet
from meterd.formats.warning import write_time
from meterd.usage.statistics import MonthFigures, ServerFigures, UsageReport

Cell = str | int | Decimal | None

_BILLED = ("contract", "type", "month", "peak", "peak_slot", "mean", "p95", "slots", "missing")
_COLUMNS = (
    *_BILLED,
    "slot_seconds",
    "limit",
    "seconds_over_limit",
    "conflicts",
    "skewed",
    "silent_seconds",
)
_DOUBT_COLUMNS = (
    *("timezone", "exact_percent", "approximate_percent", "blind_percent", "unknown_percent"),
    *("warnings", "warning_text"),
)
# In many countries a spreadsheet also starts a new cell at a semicolon.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-+=@＝＋－＠])")


def figures_json(reports: Iterable[UsageReport], *, details: bool = False) -> str:
    """Without `details` or a limit, just the fields that are billed."""
    rows = [
        {
            **dict(zip(_COLUMNS, _row(month), strict=True)),
            "servers": list(map(_server, month.servers)),
            "timezone": _timezone(month),
            "shares": month.shares.to_json(),
            "warnings": [warning.to_json() for warning in month.warnings],
        }
        for report in reports
        for month in report.months
    ]
    if not details and all(row["limit"] is None for row in rows):
        rows = [{name: row[name] for name in _BILLED} for row in rows]
    return json.dumps(rows, indent=2, default=float)


def figures_csv(reports: Iterable[UsageReport]) -> str:
    rows = ((*_row(month), *_doubts(month)) for report in reports for month in report.months)
    return safe_csv((*_COLUMNS, *_DOUBT_COLUMNS), rows)


def safe_csv(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Text that would start a formula gets an apostrophe before it. Pass numbers as numbers."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(header)
    for row in rows:
        writer.writerow(_FORMULA.sub(r"\1'", c) if isinstance(c, str) else c for c in row)
    return out.getvalue()


def _row(month: MonthFigures) -> tuple[Cell, ...]:
    return (
        month.usage.contract,
        month.usage.type,
        month.month,
        month.peak,
        write_time(month.peak_slot),
        month.mean,
        month.p95,
        month.slots,
        month.missing,
        month.usage.slot_seconds,
        month.limit,
        month.seconds_over_limit,
        month.conflicts,
        month.skewed,
        len(month.silent),
    )


def _doubts(month: MonthFigures) -> tuple[Cell, ...]:
    shares = month.shares
    return (
        _timezone(month),
        *(shares.exact, shares.approximate, shares.blind, shares.unknown),
        " ".join(dict.fromkeys(warning.kind for warning in month.warnings)),
        " ".join(warning.message for warning in month.warnings),
    )


def _timezone(month: MonthFigures) -> str:
    return month.terms.timezone if month.terms else "UTC"


def _server(server: ServerFigures) -> dict[str, object]:
    return {
        "server": server.server,
        "site": server.site,
        "instances": sorted(server.instances),
        "lines": server.lines,
        "peak": server.peak,
        "missing": server.missing,
        "conflicts": server.conflicts,
        "skewed": server.skewed,
        "skew_seconds": server.skew,
        "silent_seconds": len(server.silent),
        "silent": _periods(server.silent),
    }


def _periods(seconds: RangeSet) -> list[dict[str, str]]:
    return [
        {"from": write_time(first), "until": write_time(last + 1)} for first, last in seconds.ranges
    ]
