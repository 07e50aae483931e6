"""Where a month begins and ends, and how far beyond that its sums look."""

import struct
import zoneinfo
from datetime import UTC

import pytest

from meterd.formats.terms import MonthTerms, Step
from meterd.usage.aggregate import add_up, months_touched, stamps_needed
from meterd.usage.calendar import moment, plain_terms, seconds_of, zone_named
from tests.support.accounts import DAY, HOUR, bare
from tests.support.clock import MARCH_5 as T

MARCH_1, APRIL_1 = T - 4 * DAY, T + 27 * DAY


def test_a_month_needs_the_three_hours_on_each_side():
    assert stamps_needed("2026-03") == range(MARCH_1 - 3 * HOUR, APRIL_1 + 3 * HOUR)


@pytest.mark.parametrize(
    ("seconds", "months"), [(-3601, [2]), (-3600, [2, 3]), (3599, [2, 3]), (3600, [3])]
)
def test_a_line_touches_the_months_within_an_hour_of_it(seconds, months):
    assert months_touched(MARCH_1 + seconds) == {f"2026-0{month}" for month in months}


def test_only_the_wanted_month_is_added_up_and_none_that_has_no_lines():
    lines = bare("a", MARCH_1 - T, APRIL_1 - T)
    assert [usage.month for usage in add_up(lines)] == ["2026-03", "2026-04"]
    assert [usage.month for usage in add_up(lines, only="2026-04")] == ["2026-04"]


def test_a_months_last_day_is_short_if_the_clocks_go_forward_on_it():
    assert len(seconds_of("2024-03", zone_named("Europe/Berlin"))) == 743 * HOUR


def test_a_moment_is_in_the_zone_that_was_asked_for():
    assert moment(T, zone_named("Asia/Kathmandu")).isoformat() == "2026-03-05T05:45:00+05:45"


def test_plain_terms_hold_what_they_were_given_and_ten_minute_slots_otherwise():
    start, end = MARCH_1 - 9 * HOUR, APRIL_1 - 9 * HOUR
    assert plain_terms(
        "2026-03", "Asia/Tokyo", limit=5, slot_seconds=60, expires="2026-03-31"
    ) == MonthTerms("2026-03", "Asia/Tokyo", start, end, (Step(start, 5, 60),), "2026-03-31", end)
    assert plain_terms("2026-03").steps == (Step(MARCH_1, None, 600),)


def test_utc_needs_no_database_of_zones():
    assert zone_named("UTC") is UTC


@pytest.mark.parametrize("name", ["posixrules", "right/Made", "posix/Made"])
def test_a_zone_that_differs_between_machines_is_refused_even_where_it_exists(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(
        struct.pack(">20s6llbb4s", b"TZif", 0, 0, 0, 0, 1, 4, 0, 0, 0, b"A")
    )
    before = zoneinfo.TZPATH
    zoneinfo.reset_tzpath([tmp_path])
    try:
        assert zoneinfo.ZoneInfo.no_cache(name).key == name
        with pytest.raises(ValueError, match="is not a time zone"):
            zone_named(name)
    finally:
        zoneinfo.reset_tzpath(before)
