"""Statements that a restore from a backup has lost, and a receiver with a new key."""

from contextlib import closing

import pytest

from meterd.formats.statement import Statement, statement_id
from tests.support.billing import OTHER_MAC, at, run_of
from tests.support.wire import small_identity

OWN = run_of("2025-11-29", "2025-12-01")
LATE = run_of("2025-11-30", "2025-12-01", "5.00", instance="b", mac=OTHER_MAC)


@pytest.fixture
def lost(clerk, tmp_path):
    """The file of two statements. The backup is from before their terms and lines."""
    with closing(clerk.receiver.backup()) as backup:
        clerk.run("set-contract ID --timezone Asia/Tokyo --limit 20")
        clerk.run("set-contract ID --limit 12 --from 2025-11-30")
        clerk.store(OWN)
        clerk.run("close-month 2025-11")
        first = clerk.run("statement ID 2025-11").out
        clerk.store(LATE)
        clerk.run("close-month 2025-11 --amend")
        (tmp_path / "statements.txt").write_text(clerk.run("statement ID 2025-11").out + first)
        clerk.receiver.restore(backup)
    return tmp_path / "statements.txt"


@pytest.mark.parametrize("elsewhere", [False, True])
def test_lost_statements_are_put_back_once_their_lines_are(
    clerk, lost, elsewhere, open_clerk, request
):
    if elsewhere:
        clerk = open_clerk(request.getfixturevalue("postgres").new_database())
    second = lost.read_text().splitlines()[0]
    said = clerk.run(f"import-statements {lost}", expect=1).err
    assert "statement 1: not imported. The receiver lacks 240 lines" in said
    assert "statement 2: not imported. It replaces statement" in said
    clerk.store(OWN + LATE)
    assert clerk.run(f"import-statements {lost}").out.count(": imported.") == 2
    assert clerk.run(f"import-statements {lost}").out.count(": here already.") == 2
    names = "state", "statement", "peak", "limit", "seconds_over_limit", "if_amended"
    assert clerk.row("2025-11", *names) == ["closed", 2, 15, 12, 15 * 3600, None]
    assert clerk.row("2025-12")["from"] == "2025-11-30T15:00:00Z"
    assert "closed already" in clerk.run("close-month 2025-11 ID --amend").out

    clerk.store(run_of("2025-11-30", "2025-12-01", instance="c", mac="02:00:00:00:00:03"))
    clerk.run("close-month 2025-11 --amend")
    third = clerk.statement()
    assert (third.number, third.replaces, third.sessions.peak) == (3, statement_id(second), 25)
    assert [(step.since, step.limit) for step in third.terms.steps] == [
        (at("2025-11-01 00:00+09:00"), 20),
        (at("2025-11-30 00:00+09:00"), 12),
    ]


def test_a_month_that_was_closed_again_keeps_its_new_statement(clerk, lost):
    clerk.store(OWN + LATE)
    clerk.run("close-month 2025-11")
    new = clerk.statement()
    assert "The month was closed again" in clerk.run(f"import-statements {lost}", expect=1).err
    assert clerk.statement() == new


@pytest.mark.parametrize("content", ["altered", "", "\0\xff not a statement"])
def test_only_what_this_receiver_signed_is_imported(clerk, lost, content):
    clerk.store(OWN + LATE)
    altered = lost.read_text().replace('"limit":12', '"limit":99')
    lost.write_text(altered if content == "altered" else content, "latin-1")
    assert "holds no statement" in clerk.run(f"import-statements {lost}", expect=1).err
    assert clerk.row()["state"] == "ready"


def test_a_receiver_with_a_new_key_amends_a_statement_of_its_old_one(clerk, monkeypatch):
    clerk.store(OWN)
    clerk.run("close-month 2025-11")
    first, new = clerk.run("statement ID 2025-11").out.strip(), small_identity("replaced")
    monkeypatch.setitem(vars(clerk.service), "identity", new)
    clerk.store(LATE)
    clerk.run("close-month 2025-11 --amend")
    second = Statement.read(clerk.run("statement ID 2025-11").out, new.signing.public)
    assert (second.replaces, second.sessions.peak) == (statement_id(first), 15)
