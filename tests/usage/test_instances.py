"""Which of an instance's lines and records a stretch of time takes, believes and voids."""

from dataclasses import replace

import pytest

from meterd.formats.terms import Void
from meterd.usage.instances import collect
from tests.support.accounts import DAY, HOUR, bare, sums, totals, watched
from tests.support.clock import MARCH_5 as T


def selected(items, *voids):
    ((instance,),) = collect(items).values()
    return instance.select(range(T, T + HOUR), voids)


def test_of_two_lines_for_one_counter_the_higher_counts_whichever_is_later():
    assert totals(sums(bare("a", 0, average=9) + bare("a", 600, average=2))) == {0: 9}


def test_lines_are_found_and_ordered_by_time_after_the_clock_went_back():
    items = bare("a", DAY, 1200) + watched("a", (0, 600), first=3)
    assert [value.stamp - T for value in selected(items).values()] == [0, 1200]


def test_records_are_ordered_by_time_and_counter_however_they_arrive():
    early, late = watched("a", (0, 600))[-1], watched("a", (600, 1200))[-1]
    records = [
        replace(early, counter=9, text="d|"),
        replace(early, counter=10, text="b|"),
        replace(early, counter=10, text="c|"),
        replace(late, counter=1, text="a|"),
    ]
    assert selected(records[::-1]).records == records


@pytest.mark.parametrize(
    ("start", "is_taken"),
    [(-3 * HOUR - 600, False), (-3 * HOUR, True), (4 * HOUR - 600, True), (4 * HOUR, False)],
)
def test_a_record_is_taken_if_any_of_its_time_is_within_three_hours(start, is_taken):
    selection = selected(bare("a", 0, first=9) + watched("a", (start, start + 600)))
    assert (len(selection.records), selection.has_records) == (is_taken, is_taken)


def test_a_record_is_voided_only_if_all_its_time_is():
    records = [watched("a", span)[-1] for span in ((0, 600), (600, 1200), (1200, 2400))]
    selection = selected(records, Void("a test", start=T + 600, end=T + 1800))
    assert selection.voided_records == records[1:2]


def test_a_line_is_voided_by_its_stamp():
    selection = selected(bare("a", 0, 600, 1200), Void("a test", start=T + 600, end=T + 601))
    assert [value.stamp - T for value, _ in selection.voided] == [600]


def test_a_line_has_the_site_of_its_record_or_else_of_the_latest():
    items = watched("a", (0, 600), site="old") + watched("a", (600, 1200), site="new", first=2)
    selection = selected(items + bare("a", 1200, first=3), Void("everything"))
    assert [site for _, site in selection.voided] == ["old", "new", "new"]


def test_a_later_version_of_a_record_may_know_more_fingerprints():
    items = watched("a", (0, 600), prints={0: "x"}) + watched("a", (0, 1200), prints={0: "xy"})
    assert (len(selected(items).matched), selected(items).contradicted) == (2, set())


def test_an_instance_is_in_the_hours_of_its_lines_and_all_that_its_records_reach():
    items = watched("a", blind=[(3000, 2 * HOUR + 600)]) + bare("a", DAY + 3000)
    ((instance,),) = collect(items).values()
    assert instance.hours() == {T, T + HOUR, T + 2 * HOUR, T + DAY}
