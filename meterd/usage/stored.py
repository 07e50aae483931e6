"""A month's usage as text, for a store that would rather not add it up again."""

import json
from decimal import Decimal
from typing import Any

from meterd.formats.rangeset import RangeSet
from meterd.usage.months import MonthUsage, ServerMonth

# Raise it when the rules for adding up change, too, so that every stored month is worked out anew.
VERSION = 1


def dump_months(months: list[MonthUsage]) -> str:
    return json.dumps({"version": VERSION, "months": months}, default=_plain, separators=(",", ":"))


def load_months(text: str) -> list[MonthUsage] | None:
    """None if another version wrote the text, or it is damaged. Add the lines up again then."""
    try:
        document = json.loads(text)
        return list(map(_month, document["months"])) if document["version"] == VERSION else None
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
        return None


def _plain(value: MonthUsage | ServerMonth | RangeSet | Decimal) -> object:
    if isinstance(value, Decimal):
        return str(value)
    return value.ranges if isinstance(value, RangeSet) else vars(value)


def _month(fields: dict[str, Any]) -> MonthUsage:
    fields["slots"] = tuple(fields["slots"])
    fields["totals"] = tuple(map(Decimal, fields["totals"]))
    fields["servers"] = tuple(map(_server, fields["servers"]))
    return MonthUsage(**fields)


def _server(fields: dict[str, Any]) -> ServerMonth:
    fields["counters"] = {k: RangeSet.spanning(v) for k, v in fields["counters"].items()}
    fields["covered"] = RangeSet.spanning(fields["covered"])
    fields["peak"] = Decimal(fields["peak"])
    return ServerMonth(**fields)
