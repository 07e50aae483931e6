"""UTC months, named like `2026-03`, in every year that a line can state."""

from calendar import monthrange, timegm
from datetime import UTC, datetime, timedelta
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
ALL_TIME = range(timegm((1, 1, 1, 0, 0, 0)), timegm((9999, 12, 31, 23, 59, 59)) + 1)


def moment(stamp: int) -> datetime:
    """Stops at the ends of the calendar, which the edge of a slot or a chart may pass."""
    return _EPOCH + timedelta(seconds=min(max(stamp, ALL_TIME[0]), ALL_TIME[-1]))


def month_of(stamp: int) -> str:
    return _month_of_day(stamp // 86400)


@lru_cache(maxsize=1024)
def _month_of_day(day: int) -> str:
    return moment(day * 86400).isoformat()[:7]


def seconds_of(month: str) -> range:
    year, number = map(int, month.split("-"))
    start = timegm((year, number, 1, 0, 0, 0))
    return range(start, start + monthrange(year, number)[1] * 86400)
