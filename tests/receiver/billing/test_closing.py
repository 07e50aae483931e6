"""Closing a month, what comes after it, and voids."""

import hashlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from decimal import Decimal

import pytest
from sqlalchemy import select, text

from meterd.base.clock import Clock
from meterd.db.schema import entries
from meterd.errors import StorageError
from meterd.formats.coverage import Period, Quality
from meterd.formats.statement import statement_id
from meterd.receiver.billing import closing
from meterd.receiver.store import statements
from tests.support.billing import DAY, OTHER_MAC, at, run_of
from tests.support.lines import CONTRACT, MAC, key, record
from tests.support.wire import Receiver

LAST_DAY = "2025-11-30", "2025-12-01"


def signed(clerk):
    with clerk.service.database.reading() as connection:
        return statements.signed_statements(connection, CONTRACT)


def entered(clerk, action):
    """Who made each such entry of the ledger, and its parameters."""
    query = select(entries).where(entries.c.action == action).order_by(entries.c.number)
    with clerk.service.database.reading() as connection:
        return [(row.actor_name, json.loads(row.parameters)) for row in connection.execute(query)]


def test_the_ready_are_closed_and_the_others_refused(clerk):
    clerk.run("add-contract SILENT")
    clerk.store(run_of(*LAST_DAY))
    done = clerk.run("close-month 2025-11", expect=1)
    assert done.out == f"{CONTRACT}: closed, with peak 10.00.\n"
    assert "SILENT: not closed, as it is incomplete. No site has reported" in done.err
    assert "has no statement" in clerk.run("statement SILENT 2025-11", expect=1).err
    [(_, facts)] = entered(clerk, "MONTH_CLOSE")
    assert facts["sha256"] == hashlib.sha256(signed(clerk)[0].encode()).hexdigest()


def test_an_open_month_is_refused_even_by_force(clerk):
    clerk.store(run_of("2999-01-31", "2999-02-01"))
    assert "open until 2999-02-01 00:00 UTC" in clerk.run("close-month 2999-01 --force", 1).err
    assert signed(clerk) == []


def test_a_mistyped_contract_closes_none_of_the_others(clerk):
    clerk.store(run_of(*LAST_DAY))
    assert 'no contract "ACNE"' in clerk.run("close-month 2025-11 ID ACNE", expect=2).err
    assert signed(clerk) == []


def test_a_forced_statement_says_what_was_missing(clerk):
    every = run_of("2025-11-19", "2025-11-20")
    clerk.store(every[:6] + every[12:])
    clerk.run("close-month 2025-11 --force")
    statement = clerk.statement()
    assert statement.incomplete == (
        f"Site {MAC} has reported only up to 2025-11-20 00:00.",
        f"Site {MAC} wrote 6 lines between 2025-11-19 01:00 and 2025-11-19 02:00 "
        "that did not arrive.",
    )
    [warning] = statement.stated
    assert (warning.kind, warning.seconds) == ("unreported", 11 * DAY + 3600)
    assert clerk.row("2025-11", "state", "missing") == ["closed", 6]
    assert clerk.row()["incomplete"] == list(statement.incomplete)


def test_a_month_with_no_lines_can_be_forced_and_its_lines_then_come_late(clerk):
    clerk.run("close-month 2025-11 --force")
    assert clerk.statement().figures == ()
    clerk.store(run_of(*LAST_DAY))
    assert clerk.row("2025-11", "peak", "late_lines") == [None, 144]


def test_closing_or_amending_twice_makes_one_statement(clerk):
    clerk.store(run_of(*LAST_DAY))
    clerk.run("close-month 2025-11")
    clerk.store(run_of("2025-12-01", "2025-12-02", counter=145))
    for options in ("", "ID ID", "--force", "--amend", "ID --amend"):
        assert "closed already" in clerk.run(f"close-month 2025-11 {options}").out
    assert (len(signed(clerk)), clerk.row()["needs_attention"]) == (1, False)


@pytest.mark.parametrize("amend", [False, True])
def test_two_receivers_at_once_make_one_statement(
    open_clerk, database_location, monkeypatch, amend
):
    clerk = open_clerk(database_location)
    if amend:
        clerk.run("close-month 2025-11 --force")
    clerk.store(run_of(*LAST_DAY))
    both_have_drawn_up, real = threading.Barrier(2, timeout=120), closing._sign_and_store

    def together(*args):
        both_have_drawn_up.wait()
        return real(*args)

    def close(service):
        return closing.close_month(service, CONTRACT, "2025-11", amend=amend).text

    monkeypatch.setattr(closing, "_sign_and_store", together)
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        other = Receiver(database_location, Clock()).service
        stack.callback(other.close)
        texts = list(pool.map(close, [clerk.service, other]))
    assert list(filter(None, texts)) == signed(clerk)[amend:]
    assert len(signed(clerk)) == len(entered(clerk, "MONTH_CLOSE")) == 1 + amend


@pytest.mark.parametrize("change", ["line", "limit"])
def test_what_changes_during_a_closing_is_in_the_statement(clerk, monkeypatch, change):
    clerk.store(run_of(*LAST_DAY))
    real = closing._sign_and_store

    def after_a_change(*args):
        monkeypatch.setattr(closing, "_sign_and_store", real)
        if change == "line":
            clerk.store(run_of(*LAST_DAY, instance="b", mac=OTHER_MAC))
        else:
            clerk.run("set-contract ID --limit 3")
        return real(*args)

    monkeypatch.setattr(closing, "_sign_and_store", after_a_change)
    closing.close_month(clerk.service, CONTRACT, "2025-11")
    found = clerk.statement().sessions.peak, clerk.statement().terms.limit
    assert found == ((20, None) if change == "line" else (10, 3))


def test_a_closing_that_cannot_be_stored_leaves_no_entry_in_the_ledger(clerk, monkeypatch):
    def fail(*args):
        raise StorageError("the disk is full")

    clerk.store(run_of(*LAST_DAY))
    monkeypatch.setattr(statements, "add_statement", fail)
    assert "the disk is full" in clerk.run("close-month 2025-11", expect=1).err
    assert (entered(clerk, "MONTH_CLOSE"), clerk.row()["state"]) == ([], "ready")


def test_a_late_line_that_conflicts_is_late_too(clerk):
    clerk.store(run_of(*LAST_DAY))
    clerk.run("close-month 2025-11")
    clerk.store(run_of("2025-11-30", "2025-11-30 00:10", "25.00"))
    row = clerk.row()
    assert (row["peak"], row["late_lines"], row["if_amended"]["peak"]) == (10, 1, 25)
    assert (
        "1 line arrived after it was closed. An amendment would change the peak from 10.00 to "
        "25.00 and the mean from 10.00 to 10.10." in clerk.run("month-end 2025-11").out
    )


def test_a_closed_month_that_turns_out_to_lack_lines_needs_attention(clerk):
    clerk.store(run_of(*LAST_DAY))
    clerk.run("close-month 2025-11")
    other = run_of("2025-11-30", "2025-12-02", instance="b", mac=OTHER_MAC)
    clerk.store(other[-10:])
    row = clerk.row()
    assert (row["needs_attention"], row["late_lines"], row["incomplete"]) == (True, 0, [])
    assert "wrote 278 lines" in row["if_amended"]["incomplete"][0]
    assert "It has turned out to be incomplete. Site" in clerk.run("month-end 2025-11").out


def test_late_records_without_lines_change_no_statement_but_are_shown(clerk):
    clerk.store(run_of(*LAST_DAY))
    clerk.run("close-month 2025-11")
    start = at(LAST_DAY[0])
    periods = (Period(start * 1000, (start + DAY) * 1000, Quality.APPROXIMATE, "polled"),)
    clerk.store([record(1, 1, 144, start=start, instance="first", periods=periods)])
    row = clerk.row()
    assert (row["warnings"], row["late_lines"], row["needs_attention"]) == ([], 0, True)
    clerk.run("close-month 2025-11 --amend")
    assert [warning.kind for warning in clerk.statement().warnings] == ["approximate"]
    assert clerk.row("2025-11", "statement", "needs_attention") == [2, False]
    [figures] = json.loads(clerk.run("figures ID --json").out)
    assert [warning["kind"] for warning in figures["warnings"]] == ["approximate"]


def test_an_amendment_that_is_incomplete_needs_force_too(clerk):
    clerk.store(run_of(*LAST_DAY))
    clerk.run("close-month 2025-11")
    clerk.store(run_of("2025-11-10", "2025-11-11", instance="b", mac=OTHER_MAC))
    assert "not amended, as it is incomplete" in clerk.run("close-month 2025-11 --amend", 1).err
    clerk.run("close-month 2025-11 --amend --force")
    assert clerk.statement().replaces == statement_id(signed(clerk)[0])


@pytest.mark.parametrize("is_readable", [True, False])
def test_the_figures_of_a_closed_month_stay_those_of_its_statement(clerk, is_readable):
    clerk.store(run_of(*LAST_DAY))
    clerk.run("close-month 2025-11")
    clerk.store(run_of(*LAST_DAY, instance="b", mac=OTHER_MAC))
    if not is_readable:
        with clerk.service.database.writing() as connection:
            connection.execute(text("""UPDATE statements SET sums = '{"version": 0}'"""))
    done = clerk.run("figures ID --json")
    assert [row["peak"] for row in json.loads(done.out)] == [10]
    assert "2025-11 is closed" in done.err


@pytest.fixture
def with_test_server(clerk):
    """The real server has 10 sessions. The other has 500, stops early, and has lost some lines."""
    clerk.receiver.add_contract(key("test").public)
    clerk.store(run_of("2025-11-29", "2025-12-01"))
    other = run_of("2025-11-29", "2025-11-30", "500.00", instance="b", mac=OTHER_MAC)
    clerk.store(other[:50] + other[60:], key("test"))
    assert clerk.row("2025-11", "state", "peak") == ["incomplete", 510]
    return clerk


@pytest.mark.parametrize(
    "what", ["--site {site}", "--key {key}", "--site {site} --from 2025-11-29"]
)
def test_a_voided_server_neither_counts_nor_is_waited_for(with_test_server, what):
    clerk, stored = with_test_server, with_test_server.receiver.stored()
    what = what.format(site=OTHER_MAC, key=key("test").public.fingerprint)
    assert "Void 1 takes out" in clerk.run(f"void ID {what} --reason 'Prüfstand, <b>'").out
    assert clerk.row("2025-11", "state", "peak", "missing", "warnings") == ["ready", 10, 0, []]
    assert "covers the same lines" in clerk.run(f"void ID {what} --reason again", expect=2).err
    clerk.run("close-month 2025-11")
    assert [void.reason for void in clerk.statement().voids] == ["Prüfstand, <b>"]
    assert clerk.row("2025-11", "late_lines", "if_amended") == [0, None]

    assert "Closed already: 2025-11" in clerk.run("undo-void ID 1").err
    row = clerk.row()
    assert (row["peak"], row["late_lines"], row["if_amended"]["peak"]) == (10, 0, 510)
    assert "no void 1 in force" in clerk.run("undo-void ID 1", expect=2).err
    assert ", undone " in clerk.run("voids ID").out
    assert clerk.receiver.stored() == stored


def test_a_voided_period_is_in_the_contracts_zone_and_includes_its_last_day(clerk, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "clerk")
    clerk.run("set-contract ID --timezone Asia/Tokyo")
    times = "2025-11-27 23:50", "2025-11-28 00:00", "2025-11-29 23:50", "2025-11-30 00:00"
    peaks = {
        f"{time}+09:00": value
        for time, value in zip(times, ("11.00", "90.00", "90.00", "12.00"), strict=True)
    }
    clerk.store(run_of("2025-11-27", "2025-12-01", peaks=peaks))
    clerk.run("void ID --from 2025-11-28 --until 2025-11-29 --reason 'Load test'")
    assert clerk.row("2025-11", "state", "peak", "missing", "warnings") == ["ready", 12, 0, []]
    clerk.run("void ID --from '2025-11-30 00:00' --until '2025-11-30 00:10' --reason Again")
    clerk.run("close-month 2025-11")
    statement = clerk.statement()
    assert statement.sessions.peak == Decimal("11.00")
    assert statement.voids[0].start == at("2025-11-27 15:00")
    who, facts = entered(clerk, "VOID_CREATE")[0]
    assert (who, facts["reason"], facts["until"]) == ("clerk", "Load test", "2025-11-29T15:00:00Z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--reason why", "give --site, --key, or both"),
        ("--from 2025-11-01 --reason why", "give --site, --key, or both"),
        (f"--site {MAC}", "--reason"),
        (f"--site {MAC} --reason ' '", "1 to 200 printable"),
        ("--site tokio --reason why", 'no site "tokio"'),
        ("--key 1234 --reason why", 'key "1234"'),
        ("--from 2025-11-03 --until 2025-11-02 --reason why", "must be later"),
        ("--from yesterday --until 2025-11-02 --reason why", "is not a time"),
    ],
)
def test_a_void_that_could_be_a_mistake_is_refused(clerk, options, message):
    clerk.store(run_of("2025-11-30", "2025-11-30 01:00"))
    assert message in clerk.run(f"void ID {options}", expect=2).err
    assert clerk.run("voids ID").out == ""
