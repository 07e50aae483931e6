"""The state of a contract's month, and how the month-end lists it."""

import csv
import io
import json
import time

import pytest

from meterd.base.clock import iso
from meterd.formats.coverage import Period, Quality
from meterd.formats.envelope import Call
from meterd.formats.invitation import Invitation
from meterd.formats.rangeset import RangeSet
from meterd.receiver.billing import rows
from meterd.receiver.billing.sums import sum_month
from meterd.receiver.store import contracts, invitations, lines, months
from meterd.usage.aggregate import add_up
from tests.support.billing import DAY, OTHER_MAC, at, run_of
from tests.support.lines import CONTRACT, MAC, key, record
from tests.support.portal import sealed

LAST_DAY = "2025-11-30", "2025-12-01"


def unreported(row):
    found = (w for w in row["warnings"] if w["kind"] == "unreported")
    return [(w.get("site"), w["from"][:16], w["until"][:16]) for w in found]


def recorded(start, end, *, site, instance, mac=MAC):
    made = run_of(start, end, instance=instance, mac=mac)
    return [*made, record(1, 1, len(made), start=at(start), site=site, instance=instance, mac=mac)]


def test_a_month_is_open_until_its_last_second_in_the_contracts_zone(clerk):
    clerk.run("set-contract ID --timezone America/Lima")
    clerk.store(run_of("2025-11-30", "2025-12-01 05:00"))

    def state(now):
        return rows.month_end(clerk.service.database, "2025-11", at(now)).rows[0].state

    assert [state("2025-12-01 04:59:59"), state("2025-12-01 05:00")] == ["open", "ready"]


def test_an_open_month_does_not_miss_what_has_not_been_uploaded_yet(clerk):
    clerk.store(run_of("2025-11-01", "2025-11-02"))
    [row] = rows.month_end(clerk.service.database, "2025-11", at("2025-11-06")).rows
    assert (row.state, row.needs_attention) == ("open", False)


def test_a_contract_that_has_sent_nothing_is_listed_and_incomplete(clerk):
    row = clerk.row()
    assert [row[name] for name in ("state", "peak", "late_lines")] == ["incomplete", None, 0]
    assert unreported(row) == [(None, "2025-11-01T00:00", "2025-12-01T00:00")]


def test_a_site_is_expected_in_later_months_until_it_is_retired(clerk):
    clerk.store(run_of(*LAST_DAY) + run_of("2025-09-10", "2025-09-11", instance="b", mac=OTHER_MAC))
    assert clerk.row()["state"] == "incomplete"
    assert unreported(clerk.row()) == [(OTHER_MAC, "2025-11-01T00:00", "2025-12-01T00:00")]
    assert "no site" in clerk.run("retire-site ID nobody", expect=2).err
    clerk.run("retire-site ID 02-42-ac-11-00-09")
    assert clerk.row("2025-11", "state", "warnings") == ["ready", []]
    assert clerk.row("2025-09", "state", "peak") == ["ready", 10]
    assert f"{OTHER_MAC}: retired" in clerk.run("sites ID").out
    clerk.run(f"retire-site ID {OTHER_MAC} --undo")
    assert clerk.row()["state"] == "incomplete"


def test_a_retired_site_that_runs_again_is_expected_again(clerk):
    clerk.store(run_of("2025-09-10", "2025-09-11"))
    clerk.run(f"retire-site ID {MAC}")
    later = int(time.time()) // 600 * 600 + 7200
    clerk.store(run_of(iso(later), iso(later + 600), instance="again"))
    assert [site["state"] for site in json.loads(clerk.run("sites ID --json").out)] == ["expected"]


def test_a_month_with_no_lines_is_not_ready_just_because_every_site_is_retired(clerk):
    clerk.store(run_of("2025-09-10", "2025-09-11"))
    clerk.run(f"retire-site ID {MAC}")
    assert clerk.row("2025-11", "state", "incomplete") == [
        "incomplete",
        ["No site has reported for this month."],
    ]


def test_a_site_that_was_away_has_a_warning_but_is_not_waited_for(clerk):
    clerk.store(run_of("2025-11-09", "2025-11-10") + run_of(*LAST_DAY, instance="b"))
    assert clerk.row()["state"] == "ready"
    assert unreported(clerk.row()) == [(MAC, "2025-11-10T00:00", "2025-11-30T00:00")]


def test_a_restart_is_nothing_to_tell(clerk):
    clerk.store(run_of("2025-11-30", "2025-11-30 12:00"))
    clerk.store(run_of("2025-11-30 12:10", "2025-12-01", instance="b"))
    assert clerk.row("2025-11", "state", "warnings", "needs_attention") == ["ready", [], False]


def test_a_line_from_a_clock_that_ran_years_ahead_does_not_complete_the_month(clerk):
    clerk.store(
        run_of("2025-11-09", "2025-11-10") + run_of("2099-01-01", "2099-01-02", instance="b")
    )
    assert clerk.row()["state"] == "incomplete"


@pytest.mark.parametrize("has_records", [True, False])
def test_a_clock_that_jumped_into_the_next_month_does_not_complete_this_one(
    open_clerk, database_location, has_records
):
    """On the 24th it jumps to 20 December, and is then put right. The last week is pending."""
    clerk, start, end = open_clerk(database_location), at("2025-11-24"), at("2025-12-20")
    periods = (Period(start * 1000, end * 1000, Quality.BLIND, "clock_jumped"),)
    slots = (end - start) // 600
    jump = record(1, 1, slots, start=start, lines=RangeSet(), periods=periods, instance="b")

    def made(start, end, instance):
        items = recorded(start, end, site="site-1", instance=instance)
        return items if has_records else items[:-1]

    wrong = [jump] if has_records else run_of(end, end + 600, instance="b")
    clerk.store(made("2025-11-23", "2025-11-24", "a") + wrong, received="2025-11-24 00:05")
    assert clerk.row()["state"] == "incomplete"
    # An export of the 25th, which is loaded only in December, proves no more.
    clerk.store(made("2025-11-24", "2025-11-25", "c"), received="2025-12-03")
    assert "has reported only up to 2025-11-2" in clerk.row()["incomplete"][0]
    clerk.store(made("2025-11-30", "2025-12-01 00:10", "d"), received="2025-12-04")
    assert clerk.row()["state"] == "ready"


def test_an_upload_notes_when_its_lines_arrived(clerk, monkeypatch):
    monkeypatch.setattr(clerk.service.clock, "now", lambda: at("2025-11-20"))
    early = run_of("2025-11-30 23:50", "2025-12-01", signer=key())
    envelope = sealed([one.text for one in early], clerk.receiver.keys)
    assert clerk.receiver.answer(Call.UPLOAD, envelope.headers, envelope.body).status == 200
    [row] = rows.month_end(clerk.service.database, "2025-11", at("2025-12-02")).rows
    assert row.state == "incomplete"


@pytest.mark.parametrize("then", ["uploads", "is retired", "is revoked"])
def test_a_site_that_has_joined_is_waited_for_before_its_first_upload(
    open_clerk, database_location, then
):
    clerk, osaka = open_clerk(database_location), key("osaka")
    invitation = Invitation.create("http://localhost", CONTRACT, clerk.receiver.keys)
    with clerk.service.database.writing() as connection:
        invitations.add_invitation(connection, invitation, uses=1, expires=0, now=0)
        contracts.add_key(connection, CONTRACT, osaka.public, now=at("2025-11-26"))
        use = invitations.Use(osaka.public.fingerprint, "osaka", None, at("2025-11-26"), "")
        invitations.add_use(connection, invitation.id, use)
    clerk.store(run_of("2025-10-31", "2025-12-01", slot=3600))
    assert clerk.row("2025-10")["state"] == "ready"
    assert clerk.row()["incomplete"] == [
        "Site osaka joined at 2025-11-26 00:00, but has sent nothing yet."
    ]
    assert unreported(clerk.row()) == [("osaka", "2025-11-26T00:00", "2025-12-01T00:00")]
    assert "osaka: expected, joined at 2025-11-26" in clerk.run("sites ID").out
    if then == "uploads":
        clerk.store(recorded(*LAST_DAY, site="osaka", instance="b", mac=OTHER_MAC), osaka)
    elif then == "is retired":
        clerk.run("retire-site ID osaka")
    else:
        clerk.run(f"revoke-key ID {osaka.public.fingerprint}")
    assert (clerk.row()["state"], unreported(clerk.row())) == ("ready", [])


def test_a_voided_test_server_does_not_stand_in_for_the_real_one(clerk):
    clerk.store(run_of(*LAST_DAY, mac=OTHER_MAC))
    clerk.run(f"void ID --site {OTHER_MAC} --reason Test")
    assert clerk.row("2025-11", "state", "peak") == ["incomplete", None]


def test_a_month_that_is_voided_as_a_whole_is_ready_once_the_site_has_reported_past_it(clerk):
    clerk.store(run_of("2025-11-30", "2025-12-02"))
    clerk.run("void ID --from 2025-11-01 --until 2025-11-30 --reason 'Free trial'")
    assert clerk.row("2025-11", "state", "peak", "warnings") == ["ready", None, []]


def test_lines_in_conflict_need_attention_even_without_records(clerk):
    clerk.store(run_of(*LAST_DAY) + run_of("2025-11-30", "2025-11-30 01:00", "7.00"))
    assert clerk.row("2025-11", "conflicts", "needs_attention") == [6, True]
    assert "more than one version of 6 lines" in clerk.run("month-end 2025-11").out


@pytest.mark.parametrize(
    ("lost", "october", "november"),
    [
        (slice(10, 20), "incomplete", "ready"),
        (slice(0, 20), "incomplete", "ready"),
        (slice(140, 150), "incomplete", "incomplete"),
        (slice(144, 150), "ready", "incomplete"),
        (slice(140, 144), "incomplete", "ready"),
    ],
)
def test_missing_counters_hold_up_just_the_months_they_belong_to(clerk, lost, october, november):
    every = run_of("2025-10-31", "2025-11-02")
    clerk.store([one for one in every if one not in every[lost]])
    clerk.run(f"retire-site ID {MAC}")
    assert [clerk.row(month)["state"] for month in ("2025-10", "2025-11")] == [october, november]
    clerk.store(every[lost])
    assert [clerk.row(month)["state"] for month in ("2025-10", "2025-11")] == ["ready", "ready"]


def test_lines_that_only_a_record_tells_of_are_waited_for(clerk):
    *first, its_record = recorded("2025-11-29", "2025-11-30", site="tokyo", instance="a")
    clerk.store([*first[:100], its_record, *recorded(*LAST_DAY, site="tokyo", instance="b")])
    assert clerk.row()["state"] == "incomplete"
    clerk.store(first)
    assert clerk.row("2025-11", "state", "warnings") == ["ready", []]


def test_a_site_that_says_it_was_blind_to_the_end_has_reported(clerk):
    start, end = at("2025-11-30"), at("2025-12-01")
    periods = (Period(start * 1000, end * 1000, Quality.BLIND, "meter_stopped"),)
    blind = record(1, 1, 144, start=start, lines=RangeSet(), periods=periods, instance="b")
    clerk.store([*recorded("2025-11-29", "2025-11-30", site="site-1", instance="a"), blind])
    row = clerk.row()
    assert (row["state"], [w["kind"] for w in row["warnings"]]) == ("ready", ["blind"])
    assert row["shares"] == {"exact": 50, "approximate": 0, "blind": 50, "unknown": 0}


def test_a_site_that_gets_a_name_by_an_upgrade_is_not_missed_under_its_mac(clerk):
    clerk.store(
        run_of("2025-11-29", "2025-11-30") + recorded(*LAST_DAY, site="tokyo", instance="b")
    )
    assert clerk.row("2025-11", "state", "warnings") == ["ready", []]


def test_a_server_without_a_mac_is_one_site_across_its_restarts(clerk):
    clerk.store(
        run_of("2025-11-29", "2025-11-30", mac="") + run_of(*LAST_DAY, mac="", instance="b")
    )
    assert clerk.row("2025-11", "state", "warnings") == ["ready", []]


def test_two_named_sites_with_one_mac_are_both_expected(clerk):
    clerk.store(recorded("2025-11-29", "2025-11-30", site="osaka", instance="a"))
    clerk.store(recorded(*LAST_DAY, site="tokyo", instance="b"))
    assert clerk.row()["incomplete"] == ["Site osaka has reported only up to 2025-11-30 00:00."]


def test_contracts_that_need_attention_come_first_in_every_format(open_clerk, database_location):
    clerk = open_clerk(database_location)
    for name, options in (
        ("=1+1", ""),
        ("B over", "--limit 9"),
        ("C closed", ""),
        ("Z silent", ""),
    ):
        clerk.run(f"add-contract '{name}' {options}")
    for name in (CONTRACT, "=1+1", "B over", "C closed"):
        clerk.store(run_of(*LAST_DAY, contract=name))
    clerk.run("close-month 2025-11 'C closed'")
    order = ["Z silent", "B over", "=1+1", CONTRACT, "C closed"]
    assert [row["contract"] for row in clerk.rows()] == order
    table = clerk.run("month-end 2025-11").out
    assert [row.split("  ")[0] for row in table.splitlines()[1:6]] == order
    assert "B over\n  Use was over the limit for 1 day.\n" in table
    assert table.endswith("2025-11: 1 incomplete, 3 ready, 1 closed.\n")
    cells = list(csv.DictReader(io.StringIO(clerk.run("month-end 2025-11 --csv").out)))
    assert [(row["contract"], row["state"], row["peak"], row["warnings"]) for row in cells[:3]] == [
        ("Z silent", "incomplete", "", "unreported"),
        ("B over", "ready", "10.00", ""),
        ("'=1+1", "ready", "10.00", ""),
    ]


def test_an_archived_contract_is_left_out_but_its_use_is_not_hidden(clerk):
    clerk.run("archive-contract ID")
    done = clerk.run("month-end 2025-11 --json")
    assert (json.loads(done.out), done.err) == ([], "")
    clerk.store(run_of(*LAST_DAY))
    assert f"{CONTRACT} is archived, but has use" in clerk.run("month-end 2025-11").err
    assert clerk.run("close-month 2025-11").out == ""
    clerk.run("archive-contract ID --undo")
    assert clerk.row()["state"] == "ready"


@pytest.mark.parametrize("month", ["2025-13", "25-11", "November", "2025-11-01", "0000-01"])
def test_what_is_not_a_month_is_refused(clerk, month):
    assert "expected YYYY-MM" in clerk.run(f"month-end {month}", expect=2).err


def test_the_last_month_of_the_calendar_can_be_listed(clerk):
    clerk.run("set-contract ID --timezone Pacific/Kiritimati --expires 9999-12-31")
    clerk.store(run_of("9999-12-30", "9999-12-31 23:59:59"))
    assert clerk.row("9999-12", "state", "peak") == ["open", 10]


def test_an_upload_costs_the_days_that_it_touches_and_not_the_month(clerk, monkeypatch):
    every, read = run_of("2025-11-02", "2025-11-29", peaks={"2025-11-28 12:00": "20.00"}), []
    clerk.store(every[:-144])
    clerk.row()
    real = lines.lines_stamped
    monkeypatch.setattr(
        lines, "lines_stamped", lambda *args: [read.append(one) or one for one in real(*args)]
    )
    clerk.store(every[-144:])
    assert sum_month(clerk.service.database, CONTRACT, "2025-11") == add_up(every)
    assert 144 <= len(read) < 3 * 144  # The day before it looks at its first hours.
    read.clear()
    clerk.run("set-contract ID --limit 10")
    assert (clerk.row()["seconds_over_limit"], read) == (600, [])


def test_a_day_that_arrives_while_the_month_is_added_up_is_not_missed(clerk, monkeypatch):
    every, real = run_of("2025-11-10", "2025-11-20"), months.keep_sums
    clerk.store(every[:500])
    clerk.row()
    clerk.store(every[500:600])

    def keep_after_an_upload(connection, *args):
        lines.add_lines(connection, [lines.VerifiedLine(one, "key") for one in every[600:]])
        return real(connection, *args)

    monkeypatch.setattr(months, "keep_sums", keep_after_an_upload)
    assert clerk.row()["slots"] == 600
    monkeypatch.setattr(months, "keep_sums", real)
    assert clerk.row()["slots"] == 10 * DAY // 600
