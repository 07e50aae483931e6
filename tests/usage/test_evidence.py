"""What shows one broker, what shows two, and what only raises a doubt, to the millisecond.

Each meter sees 6 sessions, so a total of 6 is counted once and one of 12 is added up.
"""

import pytest

from meterd.usage import overlap
from meterd.usage.sums import State
from tests.support.accounts import HOUR, bare, found, sums, totals, watched

SHARED = {0: "x"}


def doubts(items, reason, *bounds):
    return found(sums(items, *bounds), State.POSSIBLE_OVERLAP, reason)


def own(letter, *slots):
    """Fingerprints that no other broker has, with one from before, so that `slots` are settled."""
    return dict.fromkeys((slots[0] - 600, *slots), letter)


# One broker.


def test_a_quiet_brokers_last_fingerprint_speaks_for_as_long_as_the_records_repeat_it():
    items = [item for name in "ab" for item in watched(name, (0, 4 * HOUR), prints=SHARED)]
    assert set(sums(items).totals) == {6}


def test_a_shared_fingerprint_that_was_followed_by_another_hours_ago_is_no_evidence():
    items = watched("a", (0, 4 * HOUR), prints={0: "x", 600: "a"})
    items += watched("b", (0, 600), (3 * HOUR, 4 * HOUR), prints=SHARED)
    assert totals(sums(items))[3 * HOUR] == 12


@pytest.mark.parametrize(
    ("start", "total"),
    [(-2 * HOUR - 600, 12), (-2 * HOUR, 6), (3 * HOUR - 600, 6), (3 * HOUR, 12)],
)
def test_an_hour_is_judged_by_the_records_of_the_two_hours_on_each_side(start, total):
    items = []
    for name in "ab":
        items += watched(name, (0, 600))
        items += watched(name, (start, start + 600), prints={min(start, 0): "x"}, first=5)
    assert totals(sums(items))[0] == total


def test_a_slots_fingerprints_are_gathered_from_all_the_records_that_name_it():
    items = watched("a", (0, 600), prints={0: "xy"})
    items += watched("a", (600, 1200), prints={0: "y"}, first=2)
    assert totals(sums(items + watched("b", (0, 300), prints=SHARED)))[0] == 6


def test_a_month_that_begins_inside_an_hour_counts_once_and_reports_only_its_own_time():
    items = watched("a", (0, 400), (1800, 2400), prints=SHARED)
    items += watched("b", (200, 600), (1800, 2400), prints=SHARED)
    usage = sums(items, 1800)
    assert usage.totals == (6,)
    assert found(usage, State.OVERLAP, "") == {"a": [(1800, 2400)], "b": [(1800, 2400)]}
    assert found(usage, State.OVERLAP, "not_counted") == {}


def test_not_even_one_millisecond_is_billed_twice():
    items = watched("a", (0, 300.001), prints=SHARED) + watched("b", (300, 600), prints=SHARED)
    assert sums(items).totals == (3,)


@pytest.mark.parametrize("longer", ["a", "b"])
def test_of_equal_amounts_the_one_that_saw_more_time_counts(longer):
    items = watched(longer, (0, 600), prints=SHARED)
    items += watched("ab".strip(longer), (0, 300), prints=SHARED, sessions=[12])
    assert found(sums(items), State.OVERLAP, "not_counted") == {}


def test_past_the_limit_on_ways_to_choose_the_best_are_kept(monkeypatch):
    monkeypatch.setattr(overlap, "_MAX_CHOICES", 2)
    lives = [(100, 300, 12), (200, 500, 2), (300, 600, 3), (400, 500, 12), (500, 600, 3)]
    items = []
    for start, end, sessions in lives:
        items += watched(str(start), (start, end), prints=SHARED, sessions=[sessions])
    assert sums(items).totals == ((200 * 12 + 100 * 12 + 100 * 3) / 600,)


# A clone that goes its own way.


@pytest.mark.parametrize(
    ("span", "total"), [((1200, 1800), 12), ((1200.001, 1800), 6), ((1200, 1799.999), 6)]
)
def test_a_fingerprint_that_the_other_lacks_parts_them_only_if_both_saw_the_whole_slot(span, total):
    items = watched("a", (0, 1800), prints={0: "x", 1200: "a"})
    items += watched("b", (0, 600), span, prints=SHARED)
    assert totals(sums(items)) == {0: 6, 600: 6, 1200: total}


def test_without_a_break_two_runs_parted_right_after_their_last_shared_slot():
    items = watched("a", (0, 1800), prints={0: "x", 1200: "a"})
    assert sums(items + watched("b", (0, 1800), prints=SHARED)).totals == (6, 12, 12)


def test_after_a_break_two_runs_parted_where_the_sight_that_shows_it_began():
    items = watched("a", (0, 2400), prints={0: "x", 1200: "a"})
    items += watched("b", (0, 900), (1200, 1500), (1800, 2400), prints={0: "x", 1200: "b"})
    assert sums(items).totals == (6, 6, 9, 12)


# One machine.


@pytest.mark.parametrize(
    ("span", "is_decided"),
    [((0, 600), True), ((0, 0.001), True), ((599.999, 600), True), ((0.001, 599.999), False)],
)
def test_different_fingerprints_show_two_brokers_only_if_both_saw_an_end_of_the_slot(
    span, is_decided
):
    items = watched("a", (0, 600), prints=own("a", 0), mac="m")
    items += watched("b", span, prints=own("b", 0), mac="m")
    assert doubts(items, "same_machine") == ({} if is_decided else {"a": [span], "b": [span]})


def test_fingerprints_that_differed_hours_ago_no_longer_show_two_brokers():
    items = []
    for name in "ab":
        items += watched(name, (0, 4 * HOUR), prints=own(name, 0), mac="m")
    assert doubts(items, "same_machine", 3 * HOUR)["a"] == [(3 * HOUR, 4 * HOUR)]


@pytest.mark.parametrize(
    ("span", "common"),
    [((0, 600.001), (600, 600.001)), ((1199.999, 1500), (1199.999, 1200)), ((0, 900), (600, 900))],
)
def test_a_run_without_fingerprints_is_in_doubt_with_any_on_its_machine_that_it_meets(span, common):
    items = watched("a", (3000, 3300), mac="m")
    items += watched("b", (600, 1200), prints=own("b", 600), mac="m")
    items += watched("c", span, mac="m")
    assert doubts(items, "same_machine") == {"b": [common], "c": [common]}


def test_all_the_time_of_a_run_in_doubt_is_reported_on_every_machine():
    items = watched("a", (0, 900), prints=own("a", 0), mac="m")
    items += watched("b", (0, 600), (900, 1200), prints=own("b", 0), mac="m")
    items += watched("c", (600, 1200), mac="m")
    for name, mac in ("dn", "en", "fo", "go"):
        items += watched(name, (0, 600), mac=mac)
    assert doubts(items, "same_machine") == {
        "a": [(600, 900)],
        "b": [(900, 1200)],
        "c": [(600, 1200)],
        **{name: [(0, 600)] for name in "defg"},
    }


def test_a_cluster_with_one_mac_and_fingerprints_is_not_compared_pair_by_pair(monkeypatch):
    monkeypatch.setattr(overlap, "_is_undecided", lambda *_: pytest.fail("a pair was compared"))
    items = [i for n in "abc" for i in watched(n, (0, 600), prints=own(n, 0), mac="m")]
    assert sums(items).totals == (18,)


def test_old_lines_of_one_machine_are_in_doubt_for_every_slot_that_they_share():
    items = bare("a", 0, mac="alone")
    items += bare("b", 0, 600, mac="m") + bare("c", 0, 600, mac="m")
    assert doubts(items, "same_machine") == {"m": [(0, 1200)]}


# Handovers, and values that are alike.


@pytest.mark.parametrize(
    ("ends", "begins", "is_suspected"),
    [(900.001, 900, True), (1000, 500, True), (1000.001, 500, False), (2000, 1400, False)],
)
def test_a_handover_is_an_overlap_that_is_shorter_than_the_time_that_each_ran_alone(
    ends, begins, is_suspected
):
    items = watched("old", (0, ends)) + watched("new", (begins, 2400))
    expected = {"old": [(begins, ends)], "new": [(begins, ends)]}
    assert doubts(items, "handover") == (expected if is_suspected else {})


def test_what_a_record_says_of_much_later_hours_does_not_change_an_hours_doubts():
    def doubts_if_new_ends(end):
        items = watched("old", (-2 * HOUR, 2 * HOUR)) + watched("new", (3000, end))
        return doubts(items, "handover", 0, HOUR)

    assert doubts_if_new_ends(3 * HOUR) == doubts_if_new_ends(6 * HOUR)


def test_what_a_record_says_of_much_earlier_hours_does_not_change_an_hours_doubts():
    def doubts_if_old_begins(start):
        items = watched("old", (start, 600)) + watched("new", (-5400, 6 * HOUR))
        return doubts(items, "handover", 0, HOUR)

    assert doubts_if_old_begins(-2 * HOUR) == doubts_if_old_begins(-6 * HOUR)


@pytest.mark.parametrize(
    ("old", "new", "common"),
    [
        (range(0, 3600, 600), range(1200, 6000, 600), (1200, 3600)),
        (range(0, 3600, 600), range(600, 6000, 600), None),  # Too long.
        (range(0, 3600, 600), range(2400, 3600, 600), None),  # The new one does not go on.
        (range(0, 1200, 600), range(0, 2400, 600), None),  # The old one was never alone.
        (range(1, 4), range(2, 6), (2, 4)),
    ],
)
def test_old_lines_show_a_handover_of_up_to_forty_minutes(old, new, common):
    items = bare("old", *old) + bare("new", *new)
    assert doubts(items, "handover") == ({"old": [common], "new": [common]} if common else {})


def test_a_restart_or_a_second_run_on_the_old_machine_does_not_hide_a_handover():
    items = bare("a", 4 * HOUR) + bare("b", 4 * HOUR + 600)
    items += bare("old", *range(0, 3600, 600), mac="m")
    items += bare("second", *range(1800, 6000, 600), mac="m") + bare("z", *range(2400, 6000, 600))
    assert doubts(items, "handover") == {"m": [(2400, 3600)], "z": [(2400, 3600)]}


@pytest.mark.parametrize(
    ("sessions", "slots_with_fingerprints", "is_suspected"),
    [([1, 2, 3], [0], True), ([1], [0], False), ([1], [], True)],
)
def test_steady_values_raise_a_doubt_only_where_records_have_no_fingerprints_at_all(
    sessions, slots_with_fingerprints, is_suspected
):
    items = []
    for name in "ab":
        prints = dict.fromkeys(slots_with_fingerprints, name)
        items += watched(name, (0, 1800), sessions=sessions, prints=prints)
    assert bool(doubts(items, "same_values")) == is_suspected


@pytest.mark.parametrize(("source", "is_suspected"), [("mosquitto-log", False), ("nats", True)])
def test_values_that_change_alike_are_in_doubt_unless_fingerprints_can_decide(source, is_suspected):
    items = watched("a", (0, 1800), sessions=[1, 2, 3], prints=own("a", 600))
    items += watched("b", (0, 1800), sessions=[1, 2, 3], prints=own("b", 600), source=source)
    items += watched("c", (0, 1800), sessions=[7, 8, 9])
    expected = {"a": [(600, 1200)], "b": [(600, 1200)]}
    assert doubts(items, "same_values") == (expected if is_suspected else {})
