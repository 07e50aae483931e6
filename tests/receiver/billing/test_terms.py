"""Which limit, zone and slot a month gets, and which seconds."""

import json
from datetime import date
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meterd.formats.licence import Licence
from meterd.receiver.billing.accounts import Account
from meterd.receiver.billing.months import shifted
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.statements import Closing
from meterd.receiver.store.terms import Change, Term
from tests.support.billing import DAY, at, run_of

LAST_DAY = "2025-11-30", "2025-12-01"


def test_a_dated_limit_holds_each_slot_to_the_limit_of_its_day(clerk):
    clerk.store(
        run_of("2025-10-31", "2025-11-01") + run_of("2025-11-14", "2025-11-16", instance="b")
    )
    clerk.run("set-contract ID --limit 5")
    told = clerk.run("set-contract ID --limit 10 --from 2025-11-15").err
    assert told == "Limit: 5, then 10 from 2025-11-15.\n"
    assert clerk.row("2025-10", "limit", "seconds_over_limit") == [5, DAY]
    assert clerk.row("2025-11", "limit", "seconds_over_limit") == [10, DAY]
    figures = json.loads(clerk.run("figures ID --json").out)
    assert [(row["limit"], row["seconds_over_limit"]) for row in figures] == [(5, DAY), (10, DAY)]


def test_a_licence_and_the_list_have_todays_limit(clerk):
    clerk.run("set-contract ID --limit 5")
    clerk.run("set-contract ID --limit 7 --from 2025-01-01")
    clerk.run("set-contract ID --limit 9 --from 2999-01-01")
    key = clerk.service.identity.signing.public
    assert Licence.read(clerk.run("issue-licence ID").out, key).limit == 7
    assert json.loads(clerk.run("contracts --json").out)[0]["limit"] == 7


def test_a_change_without_a_day_reaches_every_month_that_is_not_closed(clerk):
    clerk.store(run_of("2025-10-31", "2025-11-02"))
    clerk.run("set-contract ID --limit 5 --from 2025-10-01")
    clerk.run("close-month 2025-10")
    clerk.run("set-contract ID --limit 50")
    assert clerk.row("2025-10", "limit", "seconds_over_limit", "if_amended") == [5, DAY, None]
    assert clerk.row("2025-11", "limit", "seconds_over_limit") == [50, 0]
    assert [row["limit"] for row in json.loads(clerk.run("figures ID --json").out)] == [5, 50]


def test_an_amendment_keeps_its_statements_terms_unless_a_dated_change_covers_the_month(clerk):
    *early, late = run_of(*LAST_DAY)
    clerk.store(early)
    clerk.run("set-contract ID --limit 5")
    clerk.run("close-month 2025-11 --force")
    clerk.store([late])
    clerk.run("set-contract ID --limit 50 --timezone Asia/Tokyo")
    clerk.run("set-contract ID --limit 60 --timezone America/Lima --from 2025-12-01")
    clerk.run("close-month 2025-11 --amend")
    terms = clerk.statement().terms
    assert (terms.limit, terms.timezone, terms.end) == (5, "UTC", at("2025-12-01"))

    assert (
        "Closed already: 2025-11" in clerk.run("set-contract ID --limit 20 --from 2025-11-30").err
    )
    clerk.run("set-contract ID --limit 70")
    assert (clerk.row()["limit"], clerk.row()["if_amended"]["limit"]) == (5, 20)
    clerk.run("close-month 2025-11 --amend")
    assert clerk.row("2025-11", "statement", "limit", "seconds_over_limit") == [3, 20, 0]


@pytest.mark.parametrize(
    ("zone", "month", "start", "end"),
    [
        ("Europe/Berlin", "2025-10", "2025-09-30T22:00:00Z", "2025-10-31T23:00:00Z"),
        ("America/New_York", "2025-03", "2025-03-01T05:00:00Z", "2025-04-01T04:00:00Z"),
        # Its clocks went from 00:00 straight to 01:00 on 1 October 2023.
        ("America/Asuncion", "2023-10", "2023-10-01T04:00:00Z", "2023-11-01T03:00:00Z"),
    ],
)
def test_a_month_follows_daylight_saving(clerk, zone, month, start, end):
    clerk.run(f"set-contract ID --timezone {zone}")
    assert clerk.row(month, "from", "until") == [start, end]


def test_the_slot_in_which_kathmandus_midnight_lies_is_billed_once(clerk):
    clerk.run("set-contract ID --timezone Asia/Kathmandu")
    clerk.store(run_of("2025-11-30 17:00", "2025-11-30 18:10"))
    assert clerk.row()["state"] == "incomplete"
    clerk.store(run_of("2025-11-30 18:10", "2025-11-30 18:20", "30.00", counter=8))
    assert clerk.row("2025-11", "state", "peak", "slots") == ["ready", 30, 8]
    clerk.store(run_of("2025-11-30 18:20", "2025-12-31 18:20", counter=9))
    assert clerk.row("2025-12", "state", "peak", "slots", "warnings") == ["ready", 10, 31 * 144, []]


def test_after_a_change_of_zone_a_month_begins_where_the_closed_one_ended(clerk):
    clerk.store(run_of("2025-10-31", "2025-11-02", peaks={"2025-10-31 20:00": "99.00"}))
    clerk.run("close-month 2025-10")
    clerk.run("set-contract ID --timezone Asia/Tokyo")
    assert clerk.row("2025-10", "peak", "slots") == [99, 144]
    assert clerk.row("2025-11", "peak", "slots", "until") == [10, 144, "2025-11-30T15:00:00Z"]

    clerk.run("set-contract ID --timezone Asia/Tokyo --from 2025-10-01")
    clerk.run("close-month 2025-10 --amend")
    assert clerk.row("2025-10", "peak", "slots") == [10, 144 - 54]
    assert clerk.row("2025-11", "peak", "slots") == [99, 144 + 54]


def test_lines_that_a_new_zone_moves_into_a_closed_month_are_not_called_late(clerk):
    clerk.store(run_of("2025-11-30", "2025-12-02"))
    clerk.run("close-month 2025-11")
    clerk.run("set-contract ID --timezone America/Lima --from 2025-11-01")
    assert (clerk.row()["late_lines"], clerk.row()["if_amended"]["slots"]) == (0, 144 + 30)
    assert clerk.row()["if_amended"]["until"] == "2025-12-01T05:00:00Z"


ZONES = st.sampled_from(["UTC", "Asia/Kathmandu", "Pacific/Kiritimati", "America/Adak"])
DAYS = st.none() | st.dates(date(2025, 1, 1), date(2025, 5, 31))
MONTHS = [f"2025-0{number}" for number in range(1, 6)]


@settings(max_examples=150)
@given(st.lists(st.tuples(ZONES, DAYS) | st.sampled_from(MONTHS), max_size=12))
def test_no_second_lies_in_two_months_or_in_none_however_zones_change_and_months_close(steps):
    contract, changes, closed = Contract("C", 0, None, None, None), [], {}

    def account():
        return Account(contract, changes, (), {}, closed)

    def close(month):
        terms, schedule = account().terms(month), account().schedule_of(month).dump()
        closed[month] = Closing("C", month, 1, 0, terms.start, terms.end, schedule, "")

    for step in steps:
        if step in MONTHS:
            close(step)
        else:
            changes.append(Change(len(changes) + 1, Term.TIMEZONE, step[1], step[0]))
    for month in MONTHS:  # Each is amended, if need be.
        close(month)
    for before, after in pairwise(MONTHS):
        assert (shifted(before, 1), closed[before].stop) == (after, closed[after].start)


def test_slots_longer_than_the_contracts_get_a_warning(clerk):
    clerk.store(run_of(*LAST_DAY, slot=3600))
    assert [warning["kind"] for warning in clerk.row()["warnings"]] == ["slot_length"]
    clerk.run("set-contract ID --slot 1h")
    assert clerk.row("2025-11", "state", "warnings") == ["ready", []]


def test_use_after_the_last_day_is_flagged_until_the_contract_is_renewed(clerk):
    clerk.store(run_of("2025-11-29", "2025-12-01"))
    clerk.run("set-contract ID --expires 2025-11-29")
    [warning] = clerk.row()["warnings"]
    assert (warning["kind"], warning["seconds"]) == ("expired", DAY)
    clerk.run("close-month 2025-11")
    clerk.run("set-contract ID --expires 2026-11-29 --from 2025-11-30")
    clerk.run("close-month 2025-11 --amend")
    assert clerk.row("2025-11", "statement", "warnings") == [2, []]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--timezone Tokyo", "not a time zone"),
        ("--timezone ../../etc/passwd", "not a time zone"),
        ("--slot 7m", "divide an hour"),
        ("--limit 5 --from 01/11/2025", "expected YYYY-MM-DD"),
        ("--limit 5 --from 2025-11-31", "expected YYYY-MM-DD"),
        ("--no-password --from 2025-11-01", "--from needs a term"),
    ],
)
def test_a_bad_term_is_refused_and_changes_nothing(clerk, options, message):
    before = clerk.run("contracts").out
    assert message in clerk.run(f"set-contract ID {options}", expect=2).err
    assert clerk.run("contracts").out == before
