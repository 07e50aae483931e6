"""`meterd verify-statement`, as a licensee sees it."""

from dataclasses import replace
from decimal import Decimal

import pytest

from meterd.formats.statement import statement_id
from meterd.formats.terms import Void
from meterd.usage.calendar import plain_terms
from meterd.usage.statements import draw_up
from tests.support.archives import log
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import CONTRACT, key, line, record
from tests.support.wire import small_identity

TERMS = plain_terms("2026-03", "Asia/Tokyo", limit=8)
LINES = [line(1, "2.00"), line(2, "8.50"), line(3, "3.00")]
RECORD = record(3, 1, 3)
STATEMENT, _ = draw_up(CONTRACT, [*LINES, RECORD], TERMS, issued=TERMS.end)


def signed(statement=STATEMENT, vendor="vendor"):
    return statement.sign(small_identity(vendor).signing)


@pytest.fixture
def check(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    (tmp_path / "key.txt").write_text(key().public.pem())
    (tmp_path / "receiver.txt").write_text(small_identity("vendor").public.pem())
    (tmp_path / "logs" / "coverage_log.txt").write_text(RECORD.text)

    def run(statements, *options, lines=LINES, expect=0, encoding="ascii", given="logs"):
        (tmp_path / "statements.txt").write_bytes("\r\n".join(statements).encode(encoding))
        (tmp_path / "logs" / "audit_log.txt").write_bytes(log(one.text for one in lines))
        keys = ("--receiver-key", "receiver.txt", "--key", "key.txt")
        return command("verify-statement", "statements.txt", *keys, given, *options, expect=expect)

    return run


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_true_statement_is_confirmed_however_it_was_saved(check, encoding):
    done = check([f" {signed()} ", "", signed()], encoding=encoding)
    assert (done.out.splitlines(), done.err) == (
        [
            "ACME-2026, 2026-03, statement 1: confirmed",
            "  The vendor signed it at 2026-03-31T15:00:00Z.",
            "  The month is in Asia/Tokyo: 2026-02-28T15:00:00Z to 2026-03-31T15:00:00Z.",
            "  Sessions: peak 8.50 at 2026-03-05T00:10:00Z, mean 4.50, P95 8.50, limit 8.",
            "  Every figure follows from the 3 lines and 1 coverage record that it covers.",
        ],
        "",
    )


def test_an_altered_statement_fails_even_beside_a_true_one(check):
    for other in (signed().replace('"peak":"8.50"', '"peak":"9.50"'), signed(vendor="forger")):
        assert "holds no genuine statement" in check([other], expect=1).err
        done = check([signed(), other], expect=1)
        assert done.err == "statements.txt:2: a statement that the receiver's key did not sign\n"


def test_a_wrong_figure_that_the_vendor_signed_is_named(check):
    wrong = replace(STATEMENT, figures=(replace(STATEMENT.sessions, mean=Decimal("5.50")),))
    out = check([signed(wrong)], expect=1).out
    assert "NOT CONFIRMED" in out
    assert "Differs in mean: the statement says 5.50, but your files give 4.50." in out


def test_a_history_that_lacks_the_peaks_line_fails_and_the_line_is_named(check):
    out = check([signed()], lines=[LINES[0], LINES[2]], expect=1).out
    assert f"missing lines of type S of instance {RECORD.instance}: 2\n" in out
    assert "Differs in peak: the statement says 8.50, but your files give 3.00." in out


def test_records_that_were_not_given_are_pointed_out(check):
    done = check([signed()], given="logs/audit_log.txt", expect=1)
    assert "Your files lack 1 coverage record that it covers" in done.out
    assert "logs/coverage_log.txt was not given" in done.err


def test_late_lines_are_shown_with_their_effect_and_an_amendment_takes_them_in(check):
    lines = [*LINES, line(4, "20.00")]
    voids = [Void("a load test", site="lab")]
    options = {"issued": TERMS.end, "number": 2, "replaces": statement_id(signed())}
    amended, _ = draw_up(CONTRACT, [*lines, RECORD], TERMS, voids, **options)
    first, second = check([signed(), signed(amended)], lines=lines).out.split("\n\n")
    assert "Statement 2 has replaced it." in first
    assert "Late, and not part of it: 1 line. With them, the peak is 20.00." in first
    assert "statement 2: confirmed" in second
    assert "Voided: the lines of site lab. The reason is: a load test" in second


def test_one_month_can_be_checked_without_the_lines_of_the_others(check):
    april = plain_terms("2026-04")
    other, _ = draw_up(CONTRACT, [line(9, stamp=april.start + 86400)], april, issued=april.end)
    both = [signed(), signed(other)]
    assert "2026-04, statement 1: NOT CONFIRMED" in check(both, expect=1).out
    assert "2026-04" not in check(both, "--month", "2026-03").out
    assert "no genuine statement for 2026-05" in check(both, "--month", "2026-05", expect=1).err


def test_a_statement_under_other_rules_is_not_confirmed(check):
    assert "version 99 of the rules" in check([signed(replace(STATEMENT, rules=99))], expect=1).out


def test_some_other_file_in_its_place_is_refused_briefly(check):
    done = check([LINES[0].text] * 1000, expect=1)
    assert len(done.err.splitlines()) < 25
    assert "holds no genuine statement" in check([], expect=1).err


def test_statements_from_before_and_after_the_vendor_replaced_its_key_are_confirmed(
    check, tmp_path
):
    april, _ = draw_up(CONTRACT, [], plain_terms("2026-04"), issued=TERMS.end)
    both = [signed(), signed(april, vendor="renewed")]
    (tmp_path / "new.txt").write_text(small_identity("renewed").public.pem())
    assert "did not sign" in check(both, expect=1).err
    assert check(both, "--month", "2026-03").out.count(": confirmed") == 1
    assert check(both, "--receiver-key", "new.txt").out.count(": confirmed") == 2


def test_two_statements_with_one_number_are_pointed_out(check):
    again = signed(replace(STATEMENT, issued=TERMS.end + 1))
    shown = check([signed(), again]).out
    assert shown.count("signed another statement with this number") == 2
    assert statement_id(again) in shown
