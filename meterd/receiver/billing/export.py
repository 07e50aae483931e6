"""The month-end for other programs, as JSON and CSV. The API's `openapi.yaml` has each field."""

import json
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from typing import Any

from meterd.formats.line import SESSIONS
from meterd.formats.warning import Shares, write_time
from meterd.receiver.billing.rows import MonthRow
from meterd.receiver.billing.summary import Summary
from meterd.usage.render.export import Cell, safe_csv

_PLAIN = (
    *("contract", "type", "month", "state", "peak", "peak_slot", "mean", "p95", "slots", "missing"),
    *("slot_seconds", "limit", "seconds_over_limit", "conflicts", "timezone", "from", "until"),
    *("late_lines", "statement"),
)
_SHARES = tuple(vars(Shares()))
_AMENDED = ("peak", "mean", "p95", "limit", "seconds_over_limit")
_COLUMNS = (
    *_PLAIN,
    *(f"{name}_percent" for name in _SHARES),
    *("warnings", "incomplete", "needs_attention"),
    *(f"amended_{name}" for name in _AMENDED),
)
_encode = json.JSONEncoder(default=float).encode
_write_edge = lru_cache(maxsize=256)(write_time)


def described(row: MonthRow) -> dict[str, Any]:
    return {
        "contract": row.contract,
        "type": SESSIONS,
        "month": row.month,
        "state": row.state,
        "needs_attention": row.needs_attention,
        **_figures(row.figures),
        "late_lines": row.late_lines,
        "statement": row.statement,
        "if_amended": row.if_amended and _figures(row.present),
    }


def rows_json(rows: Iterable[MonthRow]) -> str:
    """One row to a line. Indenting every field would take longer than making the rows."""
    return "[" + ",".join(f"\n  {_encode(described(row))}" for row in rows) + "\n]\n"


def rows_csv(rows: Iterable[MonthRow]) -> str:
    return safe_csv(_COLUMNS, map(_cells, rows))


def _figures(month: Summary) -> dict[str, Any]:
    return {
        "peak": month.peak,
        "peak_slot": None if month.peak_slot is None else write_time(month.peak_slot),
        "mean": month.mean,
        "p95": month.p95,
        "slots": month.slots,
        "missing": month.missing,
        "slot_seconds": month.slot_seconds,
        "limit": month.limit,
        "seconds_over_limit": month.seconds_over_limit,
        "conflicts": month.conflicts,
        "timezone": month.timezone,
        "from": _write_edge(month.start),
        "until": _write_edge(month.end),
        "shares": month.shares,
        "warnings": [warning.to_json() for warning in month.all_warnings],
        "incomplete": month.incomplete,
    }


def _cells(row: MonthRow) -> list[Cell]:
    fields = described(row)
    shares, amended = fields["shares"], fields["if_amended"] or {}
    return [
        *(fields[name] for name in _PLAIN),
        *(shares and Decimal(f"{shares[name]:.2f}") for name in _SHARES),
        " ".join(row.kinds),
        " ".join(fields["incomplete"]),
        "yes" if row.needs_attention else "no",
        *(amended.get(name) for name in _AMENDED),
    ]
