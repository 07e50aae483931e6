"""Monthly figures, each worked out by hand or by a plain second implementation."""

from collections import defaultdict
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal
from math import ceil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meterd.formats.line import Line
from meterd.usage.aggregate import add_up, dump_months, load_months, stamps_needed
from meterd.usage.statistics import make_reports
from tests.support.clock import MARCH_5
from tests.support.lines import CONTRACT

MARCH_1 = MARCH_5 - 4 * 86400


def run_of(instance, averages, *, start=MARCH_5, first=1, step=600, mac="", kind="S"):
    """One instance's lines. None is a line that was written but is not here."""
    return [
        Line(CONTRACT, mac, kind, instance, start + n * step, Decimal(str(average)), first + n, "")
        for n, average in enumerate(averages)
        if average is not None
    ]


def months(lines, limit=None):
    return [m for report in make_reports(add_up(lines), limit=limit) for m in report.months]


def test_instances_are_summed_in_each_slot_before_the_peak_is_taken():
    (month,) = months(run_of("a", [10, 1, 6]) + run_of("b", [1, 10, 6]))
    assert (month.peak, month.peak_slot, month.slots) == (12, MARCH_5 + 1200, 3)
    assert month.mean == Decimal("11.33")


def test_the_two_lines_around_a_restart_add_up():
    (month,) = months(run_of("a", [8, 2]) + run_of("b", [6, 8], start=MARCH_5 + 600))
    assert month.usage.totals == (8, 8, 8)
    assert month.peak_slot == MARCH_5  # The earliest of a tie.


@pytest.mark.parametrize(("count", "p95"), [(1, 1), (19, 19), (20, 19), (21, 20), (100, 95)])
def test_p95_is_the_nearest_rank(count, p95):
    assert months(run_of("a", range(count, 0, -1)))[0].p95 == p95


def test_push_devices_are_reported_apart_and_have_no_limit():
    found = months(run_of("a", [7]) + run_of("a", [900], kind="M"), limit=5)
    shown = [(m.usage.type, m.peak, m.seconds_over_limit) for m in found]
    assert shown == [("M", 900, 0), ("S", 7, 600)]


def test_a_slot_at_the_limit_is_not_above_it():
    assert months(run_of("a", [5, "5.01", 4, 9]), limit=5)[0].seconds_over_limit == 1200


def test_the_higher_of_two_lines_for_one_counter_counts_and_is_flagged():
    lines = run_of("a", [1, 2, 3])
    (month,) = months([*lines, lines[0], lines[1]._replace(average=Decimal(9))])
    assert (month.usage.totals, month.conflicts) == ((1, 9, 3), 1)


@pytest.mark.parametrize(
    ("skew", "slot", "flagged"),
    [(-60, 0, 0), (60, 0, 0), (61, 0, 3), (539, 0, 3), (-61, -600, 3), (540, 600, 0)],
)
def test_a_skewed_stamp_counts_in_its_slot(skew, slot, flagged):
    (month,) = months(run_of("a", [5, 1, 1], start=MARCH_5 + skew))
    assert (month.peak_slot, month.skewed) == (MARCH_5 + slot, flagged)


def test_a_stamp_just_before_midnight_belongs_to_the_new_month():
    february, march = months(run_of("a", [1, 9, 2], start=MARCH_1 - 630))
    assert (february.usage.totals, march.usage.totals) == ((1,), (9, 2))
    assert march.servers[0].skew == -30


def test_a_hole_is_missing_in_the_month_of_the_line_before_it():
    found = months(run_of("a", [None, 1, None, None, None, 1, None, 1, None], start=MARCH_1 - 1800))
    assert [(m.month, m.missing, len(m.silent)) for m in found] == [
        ("2026-02", 3, 600),
        ("2026-03", 1, 1800),
    ]


def test_a_server_is_one_however_its_mac_is_spelt_and_its_downtime_is_silent():
    lines = run_of("a", [1], mac="02:42:AC:11:00:02") + run_of("c", [1] * 5)
    lines += run_of("b", [1], mac="02-42-ac-11-00-02", start=MARCH_5 + 2400)
    (month,) = months(lines)
    assert [(s.server, len(s.silent)) for s in month.servers] == [
        ("02:42:AC:11:00:02", 1800),
        ("c", 0),
    ]
    assert (month.missing, len(month.silent)) == (0, 0)


@pytest.mark.parametrize("step", [1, 5, 60, 300, 900, 3600])
def test_other_slot_lengths_are_not_piled_into_ten_minutes(step):
    (month,) = months(run_of("a", [3] * 8, step=step))
    assert (month.peak, month.slots, month.usage.slot_seconds) == (3, 8, step)


def test_servers_with_different_slots_count_by_their_seconds():
    (month,) = months(run_of("a", [10, 10]) + run_of("b", [2, 4, 6, 8], step=300))
    assert month.usage.totals == (13, 17)


CLUSTERS = st.lists(
    st.tuples(
        st.integers(-12, 6),
        st.integers(-60, 60),
        st.lists(st.none() | st.decimals(0, 5000, places=2), min_size=1, max_size=12),
    ),
    min_size=1,
    max_size=4,
)


def cluster_lines(cluster):
    return [
        line
        for name, (slot, skew, averages) in enumerate(cluster)
        for line in run_of(str(name), averages, start=MARCH_1 + slot * 600 + skew)
    ]


@given(CLUSTERS, st.randoms())
def test_figures_match_a_plain_count_in_any_order_and_with_repeats(cluster, random):
    totals = defaultdict(lambda: defaultdict(Decimal))
    for first, _, averages in cluster:
        for slot, average in enumerate(averages, first):
            if average is not None:
                start = MARCH_1 + slot * 600
                totals[f"{datetime.fromtimestamp(start, UTC):%Y-%m}"][start] += average
    expected = []
    for month, slots in sorted(totals.items()):
        values = sorted(slots.values())
        peak_slot = min(start for start in slots if slots[start] == values[-1])
        mean = (sum(values) / len(values)).quantize(Decimal("0.01"), ROUND_HALF_UP)
        expected.append((month, values[-1], peak_slot, mean, values[ceil(len(values) * 0.95) - 1]))
    lines = cluster_lines(cluster)
    lines += lines[::3]
    random.shuffle(lines)
    assert [(m.month, m.peak, m.peak_slot, m.mean, m.p95) for m in months(lines)] == expected


@given(CLUSTERS)
def test_months_added_up_one_by_one_and_stored_equal_the_whole(cluster):
    lines, parts = cluster_lines(cluster), []
    for month in ("2026-02", "2026-03"):
        needed = [line for line in lines if line.stamp in stamps_needed(month)]
        parts += load_months(dump_months(add_up(needed, only=month)))
    assert parts == add_up(lines)
