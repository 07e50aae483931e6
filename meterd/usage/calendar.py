"""Months, named like `2026-03`, in any time zone and in every year that a line can state."""

from calendar import monthrange, timegm
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache

from meterd.base.text import printable
from meterd.formats.terms import MonthTerms, Step

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86400
ALL_TIME = range(timegm((1, 1, 1, 0, 0, 0)), timegm((9999, 12, 31, 23, 59, 59)) + 1)


@lru_cache(maxsize=1024)
def zone_named(name: str) -> tzinfo:
    """The zone with this name in the IANA database. Raises ValueError."""
    if name == "UTC":
        return UTC
    from zoneinfo import ZoneInfo

    # These are files of the database too, but they differ from one machine to the next.
    if name not in ("localtime", "posixrules") and not name.startswith(("right/", "posix/")):
        try:
            return ZoneInfo(name)
        except (KeyError, OSError, ValueError):
            pass
    raise ValueError(
        f'"{printable(name, 60)}" is not a time zone; expected a name such as Asia/Tokyo or UTC'
    )


def moment(stamp: int, zone: tzinfo = UTC) -> datetime:
    """Stops at the ends of the calendar, which the edge of a slot or a chart may pass."""
    found = _EPOCH + timedelta(seconds=min(max(stamp, ALL_TIME[0]), ALL_TIME[-1]))
    try:
        return found.astimezone(zone)
    except OverflowError:
        return found


def midnight(day: date, zone: tzinfo = UTC) -> int:
    """The day's first second, also where a change of the clocks skips or repeats 00:00."""
    return int(datetime(day.year, day.month, day.day, tzinfo=zone).timestamp())


def month_of(stamp: int, zone: tzinfo = UTC) -> str:
    later, earlier = _month_of_day(stamp // _DAY + 1), _month_of_day(stamp // _DAY - 1)
    return later if later == earlier or stamp >= seconds_of(later, zone).start else earlier


@lru_cache(maxsize=1024)
def _month_of_day(day: int) -> str:
    return moment(day * _DAY).isoformat()[:7]


@lru_cache(maxsize=1024)
def seconds_of(month: str, zone: tzinfo = UTC) -> range:
    year, number = map(int, month.split("-"))
    first = date(year, number, 1)
    return range(
        midnight(first, zone), _end_of(first.replace(day=monthrange(year, number)[1]), zone)
    )


def _end_of(day: date, zone: tzinfo) -> int:
    return midnight(day, zone) + _DAY if day == date.max else midnight(day + timedelta(1), zone)


def plain_terms(
    month: str,
    timezone: str = "UTC",
    *,
    limit: int | None = None,
    slot_seconds: int = 600,
    expires: str | None = None,
) -> MonthTerms:
    """The terms of a calendar month in which nothing changes. `expires` is like `2026-12-31`."""
    zone = zone_named(timezone)
    seconds = seconds_of(month, zone)
    expired_from = _end_of(date.fromisoformat(expires), zone) if expires else None
    steps = (Step(seconds.start, limit, slot_seconds),)
    return MonthTerms(month, timezone, seconds.start, seconds.stop, steps, expires, expired_from)
