"""Which days an upload makes the receiver read again, and when it must read the whole month."""

import pytest

from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import Void
from meterd.usage.aggregate import add_up_month
from meterd.usage.incremental import update_month
from tests.support.accounts import DAY, HOUR, bare, short_month, watched
from tests.support.clock import MARCH_5 as T

# Its first and last days are short, as in a zone other than UTC.
TERMS = short_month(20 * HOUR, 3 * DAY + 1)
NOON, NEXT_NOON = DAY + 12 * HOUR, 2 * DAY + 12 * HOUR
VOIDS = [Void("a site", site="voided"), Void("an hour", start=T + NOON - HOUR, end=T + NOON)]
WHOLE = (17, 75)


def hours_read(items, *changed):
    """The hours that an update reads, after a first one. Both must give the month's true sums."""
    reads, kept = [], None

    def read(seconds):
        reads.append(((seconds.start - T) / HOUR, (min(seconds.stop - T, 75 * HOUR)) / HOUR))
        return items

    for stamps in ((), changed):
        reads.clear()
        sums, kept = update_month(kept, RangeSet.of(T + at for at in stamps), read, TERMS, VOIDS)
        assert sums == add_up_month(items, TERMS, VOIDS)
    return reads


@pytest.mark.parametrize(
    ("changed", "hours"),
    [
        ([], []),
        ([0], []),
        ([DAY + 3 * HOUR, 2 * DAY - 3 * HOUR - 1], [(21, 51)]),
        ([DAY + 3 * HOUR - 1], [(17, 51)]),
        ([2 * DAY - 3 * HOUR], [(21, 75)]),
    ],
)
def test_only_the_days_within_three_hours_of_a_change_are_read_again(changed, hours):
    assert hours_read(bare("a", NOON, NOON + 600, 3 * DAY), *changed) == hours


def instance(*stamps, **options):
    return bare("a", *(NOON + at for at in stamps), **options)


AGREEING = {
    "usual slots": instance(0, 600, 1200, 1800, DAY, DAY + 600),
    "skewed by two minutes": instance(60, 540, DAY),
    "few lines on the hour": instance(0, 2 * HOUR, DAY),
    "both types": instance(0, 600) + instance(0, DAY, first=7, kind="M"),
    "one stated length": watched("a", (NOON, NOON + 60), slot=60),
    "voided lines with records": watched("a", (NOON - 600, NOON + 600)),
}
DISAGREEING = {
    "two stated lengths": watched("a", (NOON, NOON + 60), slot=60)
    + watched("b", (NEXT_NOON, NEXT_NOON + 600)),
    "a length that is borrowed": watched("b", (NOON, NOON + 60), slot=60) + instance(0),
    "records on another day": watched("a", (NOON, NOON + 600)) + instance(DAY, first=2),
    "voided, with records on another day": instance(-600)
    + watched("a", (NEXT_NOON, NEXT_NOON + 600), first=2),
    "two MACs": instance(0, mac="one") + instance(DAY, first=2, mac="two"),
    "a short step": instance(-2 * HOUR, 60, 539, 2 * HOUR),
    "counters that fall": instance(0, first=5) + instance(DAY),
    "many lines on the hour": instance(0, 2 * HOUR, DAY, DAY + 2 * HOUR),
}


@pytest.mark.parametrize("case", AGREEING)
def test_days_that_agree_are_joined_without_reading_anything(case):
    assert hours_read(AGREEING[case]) == []


@pytest.mark.parametrize("case", DISAGREEING)
def test_days_that_may_have_assumed_different_things_are_added_up_whole(case):
    assert hours_read(DISAGREEING[case]) == [WHOLE]
