"""A month's totals to the last digit, and what it notes of each site to the millisecond."""

from decimal import Decimal

import pytest

from meterd.formats.terms import Void
from meterd.usage.aggregate import voided_time
from meterd.usage.sums import Finding, SiteMonth, State, between
from tests.support.accounts import HOUR, bare, found, sums, totals, watched
from tests.support.clock import MARCH_5 as T
from tests.support.lines import CONTRACT, MAC


def test_sums_name_their_month_and_its_bounds():
    usage = sums(bare("a", 0), 0, HOUR)
    assert (usage.contract, usage.type, usage.month) == (CONTRACT, "S", "2026-03")
    assert (usage.start, usage.end) == (T, T + HOUR)


@pytest.mark.parametrize(("seconds", "total"), [(2.999, "0.00"), (3, "0.01"), (100, "0.17")])
def test_a_total_with_records_is_exact_and_then_rounded_with_halves_up(seconds, total):
    assert sums(watched("a", (0, seconds), sessions=[1])).totals == (Decimal(total),)


def test_short_slots_are_rounded_in_a_longer_one_only_if_they_have_records():
    usual = bare("a", 0, 600, average=0)
    recorded = watched("b", (0, 100), sessions=[1], slot=60)
    plain = bare("c", 600, 660, 720, 780, average="0.01")
    assert totals(sums(usual + recorded + plain)) == {0: Decimal("0.17"), 600: Decimal("0.004")}


def test_mixed_slots_are_totalled_in_ten_minutes_at_most():
    usage = sums(watched("a", (0, HOUR), slot=HOUR) + watched("b", (0, 600), slot=60))
    assert usage.totals == (12, 6, 6, 6, 6, 6)


def test_a_servers_skew_is_the_furthest_in_either_direction():
    assert sums(bare("a", 10, 550, 1200)).servers[0].skew == -50


def test_a_server_is_named_by_its_mac_in_this_month_or_else_by_its_instance():
    items = bare("a", -600, mac="old") + bare("a", 0, first=2, mac=MAC) + watched("b", (0, 600))
    assert [server.server for server in sums(items).servers] == [MAC, "b"]


def test_an_instance_that_is_renamed_counts_under_each_name_in_its_time():
    items = watched("a", (0, 600), site="old") + watched("a", (600, 1200), site="new", first=2)
    assert found(sums(items), State.SEEN) == {"old": [(0, 600)], "new": [(600, 1200)]}


@pytest.mark.parametrize(("skew", "expected"), [(60, {}), (-61, {"a": [(600, 1800)]})])
def test_a_wrong_clock_is_noted_for_the_time_of_its_record(skew, expected):
    assert found(sums(watched("a", (600, 1800), skew=skew)), State.CLOCK, str(skew)) == expected


def test_time_that_a_record_claims_is_blind_where_no_line_at_all_is_there():
    record = watched("a", (0, 2400))[-1]
    usage = sums([*bare("a", None, 605, None, 1800), record])
    assert found(usage, State.BLIND, "lines_missing") == {"a": [(0, 600), (1200, 1800)]}


def test_blind_time_is_not_held_against_a_key_that_is_voided():
    void = Void("a test", key="k", instances=frozenset("a"), start=T + 1200)
    usage = sums(watched("a", (0, 600), blind=[(600, 1800)]), voids=[void])
    assert found(usage, State.BLIND) == {"a": [(600, 1200)]}


def test_a_site_has_reported_its_slots_and_the_whole_seconds_of_its_blind_time():
    usage = sums(watched("a", (600, 700), blind=[(100.5, 600)], mac=MAC))
    assert usage.sites == (SiteMonth("a", (MAC,), between(T + 100, T + 1200), voided=False),)
    assert (usage.sites[0].first, usage.sites[0].until) == (T + 100, T + 1200)


def test_a_site_whose_lines_are_all_voided_has_still_reported():
    usage = sums(bare("a", 0, 600), voids=[Void("a test", key="k", instances=frozenset("a"))])
    assert usage.sites == (SiteMonth("a", ("a",), between(T, T + 1200), voided=True),)
    assert (usage.slots, usage.counters) == ((), {"a": between(1, 3)})


def test_no_lines_are_expected_in_the_time_that_is_voided_for_a_site_or_for_all():
    voids = [
        Void("first", site="a", end=20),
        Void("second", site="a", start=30),
        Void("for all", start=15, end=16),
        Void("a key", key="k"),
    ]
    assert voided_time(voids, range(10, 40)) == {
        Finding(State.VOIDED, "a"): between(10_000, 20_000) | between(30_000, 40_000),
        Finding(State.VOIDED, ""): between(15_000, 16_000),
    }
