"""`status` shows the vendor's last statement, and compares it with the site's own lines."""

import json
from dataclasses import replace
from decimal import Decimal

import pytest

from meterd.auditlog.history import History
from meterd.formats.keys import Crypto, ReceiverKeys
from meterd.formats.line import parse_line
from meterd.formats.messages import holdings_of
from meterd.usage.calendar import plain_terms
from meterd.usage.statements import draw_up
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import CONTRACT, key, texts
from tests.support.parties import Licensee

VENDOR = key("vendor receipt_key.pem", Crypto.MODERN)
LINES = texts([1, 2, 3], average=7)
MONTH = LINES[0].split("|")[4][:7]


@pytest.fixture
def site(tmp_path):
    site = Licensee(None, tmp_path)
    keys = ReceiverKeys(VENDOR.public, key("vendor envelope_key.pem", Crypto.MODERN).public)
    (site.conf / "receiver_public_key.txt").write_text(keys.pem())
    History(site.folder).restore(LINES)
    History(site.folder).holdings()
    return site


@pytest.fixture
def status(command, site):
    def status(*options):
        said = command("status", *options, "--conf", site.conf, expect=1).out
        return json.loads(said) if options else said

    return status


def issue(site, lines=LINES, signer=VENDOR, change=lambda statement: statement, **options):
    statement, _ = draw_up(
        CONTRACT, map(parse_line, lines), plain_terms(MONTH), issued=0, **options
    )
    with site.folder.statements.open("a") as file:
        file.write(change(statement).sign(signer) + "\n")


def test_a_statement_that_agrees_is_shown_until_the_history_loses_one_of_its_lines(site, status):
    assert status("--json")["last_statement"] is None
    issue(site)
    assert f"Statement     {MONTH}; the contract's peak was 7.00; nothing in this" in status()
    found = status("--json")["last_statement"]
    assert (found["peak"], found["agrees"], found["signature_verified"]) == (7, True, True)
    site.folder.rewrite(site.folder.history, LINES[:2])
    assert "it covers 1 line of this site that its history lacks" in status()


def test_a_wrong_peak_needs_attention_until_an_amendment_corrects_it(site, status):
    def doubled(statement):
        return replace(statement, figures=(replace(statement.sessions, peak=Decimal(14)),))

    issue(site, change=doubled)
    assert "the statement says 14.00, but your files give 7.00" in status("--json")["problems"][-1]
    issue(site, number=2)
    assert "amendment 1" in status()
    assert "disagrees" not in status()


def test_late_lines_lines_that_stay_pending_and_retention_raise_no_alarm(site, status):
    site.add_pending(later := texts([4, 5], average=9))
    issue(site, [*LINES, later[0]])
    assert status("--json")["last_statement"]["agrees"] is True
    first = parse_line(LINES[0])
    History(site.folder).prune(before=first.stamp + 1, confirmed=holdings_of([first]))
    assert status("--json")["last_statement"]["agrees"] is None


def test_another_signer_and_a_damaged_line_are_pointed_out(site, status):
    issue(site, signer=key())
    with site.folder.statements.open("a") as file:
        file.write("Dear customer\nBest wishes\n")
    assert "not signed by upload.receiver_key" in status()
    (warning,) = status("--json")["warnings"]
    assert "statements.txt:2 is not a statement (2 such lines in all)" in warning
