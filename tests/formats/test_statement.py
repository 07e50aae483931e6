"""The statement of a month, with its terms, voids and warnings, field by field."""

import hashlib
import json
from dataclasses import replace
from decimal import Decimal

import pytest

from meterd.errors import FormatError
from meterd.formats.line import Stream
from meterd.formats.rangeset import RangeSet
from meterd.formats.statement import Cover, Figures, Statement, contents_digest
from meterd.formats.terms import MonthTerms, Step, Void
from meterd.formats.warning import Kind, Shares, UsageWarning, read_time, write_time
from tests.formats.test_signed import signed
from tests.support.clock import MARCH_5 as T
from tests.support.lines import key

STREAM = Stream("ACME", "a", "S")
TERMS = MonthTerms(
    "2026-03", "Asia/Tokyo", 100, 900, (Step(100), Step(500, 8, 60)), "2026-03-09", 700
)
VOID = Void("Essai à blanc", "site-1", "k", 200, 300, frozenset("ba"), 4)
STATEMENT = Statement(
    contract="ACME",
    month="2026-03",
    number=2,
    issued=T + 1,
    replaces="earlier",
    rules=3,
    terms=TERMS,
    figures=(Figures("S", Decimal("8.5"), T, Decimal("4.25"), Decimal(7), 9, 1, 600, 1200),),
    shares=Shares(*map(Decimal, ("90.5", "5.25", "4", "0.25"))),
    warnings=(UsageWarning(Kind.BLIND, "Fermé", "site-1", T, T + 60, 30, "log_gap"),),
    stated=(UsageWarning(Kind.EXPIRED, "Too late"),),
    incomplete=("a site",),
    voids=(VOID,),
    covers=(Cover(STREAM, RangeSet.parse("1-3"), "digest"),),
    voided={STREAM: RangeSet.parse("4")},
    missing={STREAM: RangeSet.parse("5")},
)
WRITTEN = {
    "meterd": "statement",
    "version": 1,
    "contract": "ACME",
    "month": "2026-03",
    "number": 2,
    "issued": "2026-03-05T00:00:01Z",
    "replaces": "earlier",
    "rules": 3,
    "terms": {
        "month": "2026-03",
        "timezone": "Asia/Tokyo",
        "start": 100,
        "end": 900,
        "steps": [
            {"since": 100, "limit": None, "slot_seconds": 600},
            {"since": 500, "limit": 8, "slot_seconds": 60},
        ],
        "expires": "2026-03-09",
        "expired_from": 700,
    },
    "figures": [
        {
            "type": "S",
            "peak": "8.50",
            "peak_slot": "2026-03-05T00:00:00Z",
            "mean": "4.25",
            "p95": "7.00",
            "slots": 9,
            "missing": 1,
            "slot_seconds": 600,
            "seconds_over_limit": 1200,
        }
    ],
    "shares": {"exact": 90.5, "approximate": 5.25, "blind": 4.0, "unknown": 0.25},
    "warnings": [
        {
            "kind": "blind",
            "site": "site-1",
            "from": "2026-03-05T00:00:00Z",
            "until": "2026-03-05T00:01:00Z",
            "seconds": 30,
            "reason": "log_gap",
            "message": "Fermé",
        }
    ],
    "stated": [{"kind": "expired", "message": "Too late"}],
    "incomplete": ["a site"],
    "voids": [
        {
            "reason": "Essai à blanc",
            "site": "site-1",
            "key": "k",
            "start": 200,
            "end": 300,
            "instances": ["a", "b"],
            "id": 4,
        }
    ],
    "covers": [{"instance": "a", "type": "S", "counters": "1-3", "digest": "digest"}],
    "voided": [{"instance": "a", "type": "S", "counters": "4"}],
    "missing": [{"instance": "a", "type": "S", "counters": "5"}],
}


def written(**changes):
    return signed(json.dumps(WRITTEN | changes))


def terms(**changes):
    return {"terms": WRITTEN["terms"] | changes}


def test_a_statement_is_written_and_read_with_every_field():
    assert json.loads(STATEMENT.sign(key()).rpartition("|")[0]) == WRITTEN
    assert Statement.read(written(), key().public) == STATEMENT


def test_a_statement_can_be_parsed_without_its_key_though_its_text_has_pipes():
    assert Statement.parse(written(replaces="a|b")) == replace(STATEMENT, replaces="a|b")
    with pytest.raises(FormatError, match="did not sign"):
        Statement.read(written(), key("other").public)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"meterd": "receipt"}, "^not a statement$"),
        ({"version": 2}, "later version"),
        ({"month": "2026-04"}, '"month" or "terms"'),
        ({"month": "2026-13", **terms(month="2026-13")}, '"month" or "terms"'),
        (terms(steps=[]), '"month" or "terms"'),
        (terms(end=100), "not those of one month"),
        (terms(end=101 + 35 * 86400), "not those of one month"),
        (terms(start="100"), '^not a statement: "start"'),
        ({"figures": [WRITTEN["figures"][0] | {"peak": "8.5"}]}, '"peak" is'),
        ({"stated": [{"kind": "new", "message": ""}]}, 'unknown kind "new"'),
        ({"stated": [{"kind": "blind", "message": "two\nlines"}]}, '"message" is'),
        ({"stated": [{"kind": "blind", "message": 7}]}, '"message" is'),
        ({"issued": "2026-03-05T00:00:00"}, "is not a time"),
    ],
)
def test_a_statement_that_makes_no_sense_is_refused_with_its_cause(changes, cause):
    with pytest.raises(FormatError, match=cause):
        Statement.parse(written(**changes))


@pytest.mark.parametrize("seconds", [1, 35 * 86400])
def test_a_change_of_zone_may_make_a_month_shorter_or_a_little_longer(seconds):
    assert len(Statement.parse(written(**terms(end=100 + seconds))).terms.seconds) == seconds


def test_a_statement_picks_out_its_sessions_warnings_voids_and_counters():
    devices = replace(STATEMENT.figures[0], type="M")
    both = replace(
        STATEMENT, figures=(devices, *STATEMENT.figures), voids=(Void("", end=100), VOID)
    )
    assert (both.sessions, both.voids_in_month) == (STATEMENT.figures[0], (VOID,))
    assert replace(STATEMENT, figures=(devices,)).sessions is None
    assert [warning.kind for warning in both.all_warnings] == ["expired", "blind"]
    assert both.covered == {STREAM: RangeSet.parse("1-3")}


def test_the_digest_of_contents_ignores_order_and_repeats():
    assert contents_digest("bab") == hashlib.sha256(b"a\nb\n").hexdigest()[:32]


def test_a_step_applies_from_its_first_second_and_the_last_gives_the_limit():
    three = replace(TERMS, steps=(*TERMS.steps, Step(800, 9)))
    assert [three.at(at).since for at in (0, 100, 499, 500, 800)] == [100, 100, 100, 500, 800]
    assert (three.limit, three.seconds) == (9, range(100, 900))


def test_a_void_applies_to_what_matches_all_the_parts_that_it_gives():
    pairs = [("site-1", "a"), ("site-2", "a"), ("site-1", "c")]
    assert [VOID.applies_to(*pair) for pair in pairs] == [True, False, False]
    assert Void("everything").applies_to("site-2", "c")
    assert VOID.within(range(100, 900)) == range(200, 300)
    for void in (VOID, Void("always")):
        assert void.within(range(220, 280)) == range(220, 280)


def test_times_are_in_utc_and_stop_at_the_ends_of_the_calendar():
    assert write_time(-(10**15)) == "0001-01-01T00:00:00Z"
    assert write_time(10**15) == "9999-12-31T23:59:59Z"
    assert read_time("2026-03-05T09:00:00.5+09:00") == T
