"""The names of months, such as `2026-03`, as people type them and as a calendar orders them."""

import re
from calendar import month_name, monthrange
from datetime import date
from functools import lru_cache

from meterd.base.text import printable

_NAME = re.compile(r"([1-9][0-9]{3})-(0?[1-9]|1[0-2])")


def parse_month(text: str) -> str:
    """Raises ValueError."""
    if (found := _NAME.fullmatch(text.strip())) is None:
        raise ValueError(f'"{printable(text)}" is not a month; expected YYYY-MM, such as 2026-03')
    return f"{found[1]}-{found[2]:0>2}"


@lru_cache(maxsize=256)
def first_day(month: str) -> date:
    return date.fromisoformat(f"{month}-01")


@lru_cache(maxsize=256)
def last_day(month: str) -> date:
    first = first_day(month)
    return first.replace(day=monthrange(first.year, first.month)[1])


@lru_cache(maxsize=256)
def shifted(month: str, count: int) -> str:
    """The month `count` later."""
    first = first_day(month)
    year, number = divmod(first.year * 12 + first.month - 1 + count, 12)
    return f"{year:04}-{number + 1:02}"


def in_words(month: str) -> str:
    """`March 2026`"""
    first = first_day(month)
    return f"{month_name[first.month]} {first.year}"
