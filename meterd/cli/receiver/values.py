"""The types of the month-end's arguments: months, days, times, zones and slots."""

from collections.abc import Callable
from datetime import date, datetime, timedelta

import click

from meterd.base.clock import parse_duration
from meterd.base.text import printable
from meterd.receiver.billing.months import parse_month
from meterd.usage.aggregate import LENGTHS
from meterd.usage.calendar import zone_named


class _Parsed(click.ParamType):  # type: ignore[type-arg]  # It is not generic in click 8.2.
    """A type whose `parse` raises ValueError, with a message for the user."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value.strip())
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ValueError(f'"{printable(text)}" is not a day; expected YYYY-MM-DD') from None


def _day_or_time(text: str) -> date | datetime:
    for kind in (date, datetime):
        try:
            return kind.fromisoformat(text)
        except ValueError:
            continue
    raise ValueError(
        f'"{printable(text)}" is not a time; expected 2026-03-05 or "2026-03-05 10:20"'
    )


def _zone(text: str) -> str:
    return str(zone_named(text))


def _slot(text: str) -> int:
    try:
        seconds = parse_duration(text) / timedelta(seconds=1)
    except ValueError:
        seconds = 0
    if seconds not in LENGTHS:
        raise ValueError("expected whole seconds that divide an hour, such as 5s or 10m")
    return int(seconds)


MONTH = _Parsed("YYYY-MM", parse_month)
DAY = _Parsed("YYYY-MM-DD", _day)
TIME = _Parsed("TIME", _day_or_time)
ZONE = _Parsed("ZONE", _zone)
SLOT = _Parsed("TIME", _slot)
