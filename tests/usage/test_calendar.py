from datetime import UTC, datetime

import pytest

from meterd.usage.calendar import moment, month_of, plain_terms, seconds_of, zone_named
from tests.support.clock import MARCH_5

MARCH_1 = MARCH_5 - 4 * 86400


def test_a_month_runs_from_midnight_to_midnight_in_utc():
    assert seconds_of("2026-03") == range(MARCH_1, MARCH_1 + 31 * 86400)
    assert (month_of(MARCH_1 - 1), month_of(MARCH_1)) == ("2026-02", "2026-03")


@pytest.mark.parametrize(("month", "days"), [("2024-02", 29), ("2026-02", 28), ("2100-02", 28)])
def test_february_follows_the_leap_years(month, days):
    assert len(seconds_of(month)) == days * 86400


def test_a_moment_stops_at_the_ends_of_the_calendar():
    assert moment(MARCH_5 + 1) == datetime(2026, 3, 5, 0, 0, 1, tzinfo=UTC)
    assert moment(-(10**15)) == datetime(1, 1, 1, tzinfo=UTC)
    assert moment(10**15) == datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def utc(text):
    return int(datetime.fromisoformat(f"{text}Z").timestamp())


@pytest.mark.parametrize(
    ("zone", "month", "start", "hours"),
    [
        ("Asia/Tokyo", "2026-11", "2026-10-31T15:00", 720),
        ("Asia/Kathmandu", "2026-11", "2026-10-31T18:15", 720),
        ("Europe/Berlin", "2026-03", "2026-02-28T23:00", 743),
        ("Europe/Berlin", "2026-10", "2026-09-30T22:00", 745),
        ("Australia/Lord_Howe", "2026-10", "2026-09-30T13:30", 743.5),
        ("America/Asuncion", "2023-10", "2023-10-01T04:00", 743),  # It had no 00:00 that day.
        ("America/Havana", "2026-11", "2026-11-01T04:00", 721),  # It has two.
        ("Pacific/Kiritimati", "2027-01", "2026-12-31T10:00", 744),
    ],
)
def test_a_month_follows_the_clocks_of_its_zone(zone, month, start, hours):
    zone, start = zone_named(zone), utc(start)
    assert seconds_of(month, zone) == range(start, start + int(hours * 3600))
    assert month_of(start - 1, zone) < month == month_of(start, zone)


def test_the_first_and_the_last_month_of_the_calendar_exist_in_every_zone():
    for zone in map(zone_named, ("Pacific/Kiritimati", "America/Adak")):
        assert len(seconds_of("9999-12", zone)) == len(seconds_of("0001-01", zone)) == 31 * 86400
        assert (month_of(-(10**15), zone), month_of(10**15, zone)) == ("0001-01", "9999-12")
        assert (moment(-(10**15), zone).year, moment(10**15, zone).year) == (1, 9999)


@pytest.mark.parametrize(
    "name",
    ["", "Tokyo", "Asia", "+09:00", "../../etc/passwd", "/etc/localtime", "localtime", "a\0"],
)
def test_anything_but_the_name_of_a_zone_is_refused(name):
    with pytest.raises(ValueError, match="is not a time zone; expected a name such as Asia/Tokyo"):
        zone_named(name)


def test_a_contracts_last_day_ends_at_midnight_in_its_zone():
    terms = plain_terms("2026-11", "Asia/Tokyo", expires="2026-11-20")
    assert terms.expired_from == utc("2026-11-20T15:00")
