"""One second of one broker is billed once, and two brokers still add up."""

from decimal import Decimal

import pytest

from meterd.formats.coverage import Period, Quality, Record
from meterd.formats.rangeset import RangeSet
from meterd.usage.aggregate import add_up
from meterd.usage.statistics import make_reports
from tests.support.clock import MARCH_5 as T
from tests.support.lines import line, record
from tests.support.worlds import Broker, Sidecar
from tests.usage.test_statistics import run_of

HOUR = 3600


def month(signed, limit=None):
    (report,) = make_reports(add_up(signed), limit=limit)
    (found,) = report.months
    return found


def kinds(figures):
    return {(warning.kind, warning.reason) for warning in figures.warnings}


def steady(name="broker", sessions=10, **options):
    return Broker(name, {T - HOUR: sessions}, **options)


def without_records(signed):
    return [item for item in signed if not isinstance(item, Record)]


def test_a_site_that_is_restored_and_replays_its_log_is_billed_once():
    site = Sidecar(steady(), signed := [])
    site.run(T, T + 900)
    backup = site.copy()
    site.run(T + 900, T + 3000)
    backup.run(T + 5000, T + 6000)
    assert month(signed).usage.totals == (10,) * 10
    assert kinds(month(signed)) == {("overlap", None)}
    assert month(without_records(signed)).peak == 20


def test_a_restore_whose_log_is_gone_is_blind_only_where_nobody_saw():
    site = Sidecar(steady(), signed := [])
    site.run(T, T + 900, crashes=True)
    backup = site.copy()
    site.run(T + 900, T + 3000)
    backup.run(T + 4200, T + 6000, replays=False)
    figures = month(signed)
    assert figures.usage.totals == (10,) * 8
    (blind,) = (warning for warning in figures.warnings if warning.kind == "blind")
    assert (blind.start, blind.end, blind.reason) == (T + 3000, T + 4200, "meter_stopped")


def test_a_rolling_update_is_counted_once_and_both_sites_are_told():
    broker, signed = steady(), []
    Sidecar(broker, signed, "old").run(T, T + 2500)
    Sidecar(broker, signed, "new", mac="02:00:00:00:00:09").run(T + 1000, T + 4200)
    figures = month(signed)
    assert figures.usage.totals == (10,) * 7
    assert [(w.kind, w.site, w.start, w.end, w.seconds) for w in figures.warnings] == [
        ("overlap", "new", T + 1000, T + 2500, 1500),
        ("overlap", "old", T + 1000, T + 2500, 1500),
    ]
    assert [server.peak for server in figures.servers] == [10, 10]


@pytest.mark.parametrize(
    ("lives", "total"),
    [
        ([(0, 300), (300, 600)], 12),
        ([(0, 301), (300, 600)], Decimal("6.02")),
        ([(0, 250), (200, 450), (400, 600)], 9),  # The first and the last, not the longest.
        ([(0, 100), (50, 500), (450, 600)], 9),
        ([(0, 600), (100, 200), (300, 400)], 12),
    ],
)
def test_parts_that_do_not_overlap_add_up_and_of_those_that_do_the_highest_counts(lives, total):
    broker, signed = steady(sessions=12), []
    for number, (start, end) in enumerate(lives):
        Sidecar(broker, signed, f"site-{number}").run(T + start, T + end)
    assert month(signed).peak == total
    left_out = RangeSet.spanning(
        (w.start, w.end - 1) for w in month(signed).warnings if w.reason == "not_counted"
    )
    assert len(left_out) == 600 - total * 50


def test_twins_with_different_slot_lengths_are_counted_once():
    signed, same = [], {"fingerprints": {T: ("A" * 11,)}}
    signed += [line(n, "10.00", instance="a") for n in (1, 2)]
    signed += [line(n, "10.00", instance="b", stamp=T + 60 * n - 60) for n in range(1, 31)]
    signed += [record(1, 1, 2, instance="a", **same)]
    signed += [record(1, 1, 30, instance="b", slot_seconds=60, **same)]
    assert month(signed).usage.totals == (10, 10, 10)


@pytest.mark.parametrize(("before", "after"), [(240, 600), (600, 240), (3600, 600), (600, 3600)])
@pytest.mark.parametrize("restart", [540, 660, 1800])
def test_a_restart_with_another_slot_length_makes_no_peak(before, after, restart):
    site = Sidecar(steady(), signed := [], slot=before)
    site.run(T, T + restart)
    site.copy(slot=after).run(T + restart, T + 2 * HOUR)
    assert month(signed).usage.totals == (10,) * 12


def test_two_brokers_that_are_set_up_alike_add_up_with_no_warning():
    signed = []
    for name in ("one", "two"):
        Sidecar(Broker(name, {T + 600 * n: 10 + n for n in range(6)}), signed).run(T, T + HOUR)
    assert (month(signed).peak, month(signed).warnings) == (30, ())


def test_a_clone_adds_up_from_the_time_that_it_has_its_own_broker():
    broker = steady()
    site = Sidecar(broker, signed := [])
    site.run(T, T + 600)
    clone = site.copy(broker=Broker("clone", {T + 1830: 10}, broker, cloned=T + 1800))
    site.run(T + 600, T + 6000)
    clone.run(T + 1830, T + 6000)  # It replays 20 minutes of the copied log first.
    assert month(signed).usage.totals == (10, 10, 10, Decimal("19.5"), *[20] * 6)
    assert {(w.kind, w.start, w.end) for w in month(signed).warnings} == {
        ("overlap", T + 600, T + 1800)
    }


def test_the_original_does_not_make_up_for_a_clone_that_is_blind():
    signed = []
    Sidecar(steady("one"), signed).run(T, T + 3 * HOUR)
    clone = Sidecar(steady("two"), signed)
    clone.run(T, T + HOUR)
    clone.run(T + 2 * HOUR, T + 3 * HOUR, replays=False)
    assert [(w.kind, w.seconds) for w in month(signed).warnings] == [("blind", HOUR)]


def test_nor_for_a_clone_that_has_never_seen_its_broker():
    unreadable = (Period(T * 1000, (T + HOUR) * 1000, Quality.BLIND, "log_unreadable"),)
    signed = [record(1, 1, 6, instance="clone", lines=RangeSet(), periods=unreadable)]
    Sidecar(steady(), signed).run(T, T + HOUR)
    assert [(w.reason, w.seconds) for w in month(signed).warnings] == [("log_unreadable", HOUR)]


def test_a_fingerprint_that_is_shared_days_apart_is_no_evidence():
    signed = []
    for name, early in (("a", "A"), ("b", "B")):
        signed += [line(n, "5.00", instance=name) for n in range(1, 301)]
        values = {T + 600 * n: (f"{early}{n:010}",) for n in range(300)}
        values[T if name == "a" else T + 600 * 299] = ("X" * 11,)
        signed.append(record(1, 1, 300, instance=name, site=name, fingerprints=values))
    assert (set(month(signed).usage.totals), month(signed).warnings) == ({10}, ())


@pytest.mark.parametrize("restart", [3, 9, 15, 303, 597])
def test_a_restart_gives_what_one_line_would_have_said_even_with_its_checkpoint_lost(restart):
    broker, signed = steady(sessions=25), []
    Sidecar(broker, signed).run(T, T + restart)
    Sidecar(broker, signed).run(T + restart, T + 1200)
    assert sum(item.average for item in without_records(signed)) == Decimal("50.01")
    figures = month(signed, limit=25)
    assert (figures.peak, figures.seconds_over_limit, figures.warnings) == (25, 0, ())


def test_rounding_does_not_pile_up_over_the_servers_of_a_cluster():
    signed = []
    Sidecar(Broker("a", {T: 13, T + 207: 12}), signed, "a").run(T, T + 600)
    Sidecar(Broker("b", {T: 12, T + 207: 13}), signed, "b").run(T, T + 600)
    assert sum(item.average for item in without_records(signed)) == Decimal("25.01")
    assert (month(signed, 25).peak, month(signed, 25).seconds_over_limit) == (25, 0)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({"site": "site-1", "mac": "b"}, {("possible_overlap", "same_machine")}),
        ({"site": "other"}, {("possible_overlap", "same_machine")}),
        ({"site": "other", "mac": "b"}, {("possible_overlap", "same_values")}),
    ],
)
def test_without_fingerprints_lines_add_up_and_one_name_or_count_raises_a_doubt(second, expected):
    broker, signed = steady(fingerprinted=False), []
    Sidecar(broker, signed).run(T, T + HOUR)
    Sidecar(broker, signed, **second).run(T, T + HOUR)
    assert (month(signed).peak, kinds(month(signed))) == (20, expected)


@pytest.mark.parametrize(("late", "more", "expected"), [(1, 0, ["same_values"] * 2), (0, 1, [])])
def test_without_fingerprints_counts_that_are_nearly_equal_raise_one_too(late, more, expected):
    signed = []
    for name, delay, extra in (("a", 0, 0), ("b", late, more)):
        load = {T + 600 * n + 300 + delay: 20 * n + extra for n in range(-1, 6)} | {T - 1: 9}
        Sidecar(Broker(name, load, fingerprinted=False), signed, name, name).run(T, T + HOUR)
    assert [warning.reason for warning in month(signed).warnings] == expected


def test_two_restarts_in_one_slot_raise_no_doubt_among_containers_with_one_mac_address():
    signed = []
    Sidecar(steady("a"), signed, "a").run(T, T + 2 * HOUR)
    site = Sidecar(steady("b"), signed, "b")
    for start, end in ((0, 3700), (3700, 3900), (3900, 2 * HOUR)):
        site.run(T + start, T + end)
    assert (month(signed).peak, month(signed).warnings) == (20, ())


def test_fingerprints_from_two_types_of_source_do_not_show_two_brokers():
    signed = []
    Sidecar(steady("its log"), signed).run(T, T + HOUR)
    Sidecar(steady("its hook"), signed, source="http").run(T, T + HOUR)
    assert kinds(month(signed)) == {("possible_overlap", "same_machine")}


def test_a_handover_too_short_for_a_common_fingerprint_raises_a_doubt():
    broker, signed = steady(fingerprinted=False), []
    Sidecar(broker, signed, "old").run(T, T + 930)
    Sidecar(broker, signed, "new", "b").run(T + 900, T + 2400)
    figures = month(signed)
    assert figures.peak == Decimal("10.5")
    assert {(w.reason, w.start, w.end) for w in figures.warnings} == {
        ("handover", T + 900, T + 930)
    }


def test_the_first_fingerprint_from_a_log_that_has_just_begun_does_not_show_another_broker():
    """The new meter's log holds too few connections when the old one takes its last fingerprint."""

    def meter(name, start, end, letters):
        slots = range(T + start - start % 600, T + end, 600)
        seen = (Period((T + start) * 1000, (T + end) * 1000, Quality.EXACT),)
        values = {at: (x * 11,) for at, x in zip(slots, letters, strict=True) if x != " "}
        names = {"instance": name, "mac": name}
        said = {"start": slots[0], "site": name, "periods": seen, "fingerprints": values}
        lines = [line(n, stamp=at, **names) for n, at in enumerate(slots, 1)]
        return [*lines, record(1, 1, len(slots), **names, **said)]

    signed = meter("old", 0, 1500, "ABC") + meter("new", 1140, 3000, " XDE")
    assert kinds(month(signed)) == {("possible_overlap", "handover")}


@pytest.mark.parametrize("new_has_records", [True, False])
@pytest.mark.parametrize(("old_stops", "seconds"), [(1500, []), (1900, [1200, 1200])])
def test_a_rolling_update_from_a_meter_without_records_raises_a_doubt(
    new_has_records, old_stops, seconds
):
    broker, old, new = steady(), [], []
    Sidecar(broker, old).run(T, T + old_stops)
    Sidecar(broker, new, "new", "b").run(T + 1500, T + HOUR)
    figures = month(without_records(old) + (new if new_has_records else without_records(new)))
    assert figures.peak == (15 if seconds else 10)
    assert [(w.reason, w.seconds) for w in figures.warnings] == [("handover", s) for s in seconds]


def test_containers_without_records_that_are_replaced_in_turn_raise_no_doubt():
    signed = []
    for number, restart in enumerate((1500, 2100, 2700)):
        Sidecar(steady(), signed, mac=f"old-{number}").run(T, T + restart)
        Sidecar(steady(), signed, mac=f"new-{number}").run(T + restart, T + 2 * HOUR)
    assert month(without_records(signed)).warnings == ()


def test_a_rolling_restart_of_a_cluster_is_no_handover():
    signed = []
    for number in range(3):
        broker = steady(sessions=10 + number, fingerprinted=False)
        site = Sidecar(broker, signed, str(number), str(number))
        site.run(T, T + 900 + 30 * number)
        site.run(T + 902 + 30 * number, T + 2400, replays=False)
    assert month(signed).warnings == ()


@pytest.mark.parametrize(
    ("first_slot", "count", "is_suspected"),
    [(4, 3, False), (3, 3, True), (2, 1, True), (4, 1, False), (0, 5, True)],
)
def test_old_lines_of_one_machine_are_suspected_if_they_share_more_than_a_restarts_slot(
    first_slot, count, is_suspected
):
    lines = run_of("a", [5] * 5, mac="m")
    lines += run_of("b", [5] * count, mac="m", start=T + 600 * first_slot)
    assert month(lines).peak == 10
    assert kinds(month(lines)) == (
        {("possible_overlap", "same_machine")} if is_suspected else set()
    )


@pytest.mark.parametrize(
    ("values", "is_suspected"), [([7, 9, 8], True), ([7, 7, 7], False), ([0, 0.5, 0.2], False)]
)
def test_old_lines_that_change_alike_are_suspected(values, is_suspected):
    figures = month(run_of("a", values, mac="1") + run_of("b", values, mac="2"))
    assert kinds(figures) == ({("possible_overlap", "same_values")} if is_suspected else set())


def test_an_upgrade_to_records_in_the_middle_of_a_slot_is_an_ordinary_restart():
    broker, old, new = steady(), [], []
    Sidecar(broker, old).run(T, T + 1500)
    Sidecar(broker, new).run(T + 1500, T + 3000)
    figures = month(without_records(old) + new)
    assert (figures.usage.totals, figures.warnings) == ((10,) * 5, ())


LINES = [line(n, "10.00") for n in (1, 2, 3)]
HALF = (Period(T * 1000, T * 1000 + 900_000, Quality.EXACT),)


@pytest.mark.parametrize(
    ("records", "reason", "seconds"),
    [
        ([record(1, 1, 2)], "record_missing", 600),
        ([record(1, 1, 3, periods=())], "record_contradicted", 1800),
        ([record(1, 1, 3), record(2, 1, 3, remainders={2: -5000})], "record_contradicted", 600),
        ([record(1, 1, 3), record(1, 1, 3, periods=HALF)], "record_contradicted", 1200),
        ([record(1, 1, 3), record(2, 1, 3, slot_seconds=1)], "record_contradicted", 600),
    ],
)
def test_lines_whose_records_are_missing_or_contradictory_count_as_they_stand_and_say_so(
    records, reason, seconds
):
    figures = month(LINES + records)
    assert figures.usage.totals == (10, 10, 10)
    assert [(w.kind, w.reason, w.seconds) for w in figures.warnings if w.kind != "blind"] == [
        ("approximate", reason, seconds)
    ]


def test_an_earlier_version_of_a_record_changes_nothing():
    assert month([*LINES, record(2, 1, 2), record(3, 1, 3)]) == month([*LINES, record(3, 1, 3)])


def test_a_record_whose_last_lines_were_held_back_gives_them_away():
    (warning,) = month([LINES[0], record(1, 1, 3)]).warnings
    assert (warning.kind, warning.reason, warning.seconds) == ("blind", "lines_missing", 1200)


def test_records_that_shrink_the_slots_of_their_lines_do_not_lower_a_bill_unmarked():
    records = [record(n, n, n, slot_seconds=1) for n in (1, 2, 3)]
    figures = month(LINES + records + run_of("other", [1, 1, 1]))
    assert ("blind", "nothing_reported") in kinds(figures)


@pytest.mark.parametrize("clones_average", ["10.00", "7.00"])
def test_an_instance_that_runs_twice_after_a_live_clone_is_not_halved_unmarked(clones_average):
    signed = [line(1, "10.00"), line(1, clones_average)]
    signed += [record(fingerprints={T: (letter * 11,)}) for letter in "AB"]
    assert (month(signed).peak, kinds(month(signed))) == (
        10,
        {("approximate", "record_contradicted")},
    )


def test_a_line_that_was_signed_twice_does_not_pass_for_exact():
    figures = month([*LINES, line(2, "12.00"), record(3, 1, 3)])
    assert (figures.peak, kinds(figures)) == (12, {("approximate", "record_contradicted")})


def test_sixty_meters_of_one_broker_are_counted_once():
    broker, signed = steady(), []
    for number in range(60):
        Sidecar(broker, signed, f"site-{number}").run(T + number, T + 600)
    assert month(signed).peak == 10
