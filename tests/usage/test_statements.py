"""The vendor draws a statement up, and the licensee recomputes it from other files."""

import json
import subprocess
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from random import Random

import pytest

from meterd.errors import FormatError
from meterd.formats.line import Stream
from meterd.formats.messages import holdings_of, holds
from meterd.formats.rangeset import RangeSet
from meterd.formats.signed import sign_statement
from meterd.formats.statement import Statement
from meterd.formats.terms import Step, Void
from meterd.formats.warning import Kind, UsageWarning
from meterd.usage.aggregate import add_up_month
from meterd.usage.calendar import plain_terms
from meterd.usage.statements import covered, disagreement, draw_up, late_lines, recompute
from meterd.usage.statistics import month_figures
from tests.simulation.stand_ins import HashKey
from tests.support.clock import MARCH_5 as T
from tests.support.lines import CONTRACT, INSTANCE, line, record
from tests.support.worlds import random_history
from tests.usage.test_incremental import ZONES, random_voids, unruly_lines

VENDOR = HashKey("f" * 32)
MARCH = plain_terms("2026-03", limit=8)
LINES = [line(1, "2.00"), line(2, "8.50"), line(3, "3.00")]
OWN = [*LINES, record(3, 1, 3)]
OTHER = [line(1, "1.00", instance="other"), record(1, instance="other", site="site-2", mac="b")]


def issue(items, terms=MARCH, voids=(), **options):
    """As the licensee gets it: signed, and read again."""
    statement, _ = draw_up(CONTRACT, items, terms, voids, issued=terms.end, **options)
    read = Statement.read(statement.sign(VENDOR), VENDOR)
    assert read == statement
    return read


def with_peak(statement, peak):
    return replace(statement, figures=(replace(statement.sessions, peak=Decimal(peak)),))


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 1000), marks=pytest.mark.slow)]
)
def test_both_sides_agree_for_random_lines_zones_terms_and_voids(seeds):
    for seed in seeds:
        random = Random(seed)
        terms = plain_terms(
            "2026-03",
            random.choice([*ZONES, "Asia/Tokyo"]),
            expires=random.choice([None, "2026-03-30"]),
        )
        edge = random.choice([terms.start, terms.end])
        start, end = edge - random.randint(600, 16000), edge + random.randint(600, 16000)
        changes = sorted(
            {terms.start, *(t for t in random.sample(range(start, end), 2) if t in terms.seconds)}
        )
        steps = (Step(t, random.choice([None, 20, 50]), random.choice([300, 600])) for t in changes)
        terms = replace(terms, steps=tuple(steps))
        written = random_history(random, start, end)[1]
        for old in unruly_lines(random, edge):
            written.append(
                line(
                    old.counter,
                    old.average,
                    signer=VENDOR,
                    stamp=old.stamp,
                    instance=old.instance,
                    mac=old.mac,
                    type=old.type,
                )
            )
        voids = random_voids(random, start, end, written)
        arrived = [item for item in written if random.random() < 0.95]

        statement = issue(arrived, terms, voids)
        live = add_up_month(arrived, terms, voids)
        figures = [found for usage in live[::-1] if (found := month_figures(usage, terms))]
        assert [(f.peak, f.mean, f.p95, f.seconds_over_limit) for f in statement.figures] == [
            (f.peak, f.mean, f.p95, f.seconds_over_limit) for f in figures
        ], seed
        assert {w for f in figures for w in f.warnings} <= set(statement.warnings), seed
        assert late_lines(statement, live) == 0, seed

        kept = [item for item in written if not holds(statement.voided, item) or seed % 2]
        random.shuffle(kept)
        assert recompute(statement, kept).is_confirmed, seed
        assert disagreement(statement, kept) is None, seed
        if used := covered(statement, kept):
            lost = random.choice(used)
            assert not recompute(statement, [i for i in kept if i != lost]).is_confirmed, seed


def test_a_statement_names_its_figures_and_exactly_what_it_covers():
    document = json.loads(
        issue([*OWN, line(9, stamp=MARCH.end + 86400)]).sign(VENDOR).rpartition("|")[0]
    )
    assert document["figures"] == [
        {
            "type": "S",
            "peak": "8.50",
            "peak_slot": "2026-03-05T00:10:00Z",
            "mean": "4.50",
            "p95": "8.50",
            "slots": 3,
            "missing": 5,
            "slot_seconds": 600,
            "seconds_over_limit": 600,
        }
    ]
    manual = (Path(__file__).parents[2] / "docs" / "statements.md").read_text()
    recipe = next(row for row in manual.splitlines() if "sha256sum" in row).replace("lines.txt", "")
    text = "".join(f"{one.text}\n" for one in LINES[::-1])
    digest = subprocess.run(["sh", "-c", recipe], input=text, capture_output=True, text=True).stdout
    assert document["covers"][1] == {
        "instance": INSTANCE,
        "type": "S",
        "counters": "1-3",
        "digest": digest.strip(),
    }
    assert document["missing"] == [{"instance": INSTANCE, "type": "S", "counters": "4-8"}]


def test_a_hole_that_ends_in_a_later_month_is_missing_in_the_statement():
    holdings = holdings_of([*LINES, line(6)])
    assert issue(OWN, holdings=holdings).sessions.missing == 2


def test_what_only_the_vendor_knows_is_kept_in_any_language_and_is_not_recomputed():
    stated = [UsageWarning(Kind.UNREPORTED, "Nothing from 東京.", "site-2", T, T + 600, 600)]
    statement = issue(
        OWN, voids=[Void("Lasttest | Köln", site="x")], stated=stated, incomplete=["x"]
    )
    assert statement.sign(VENDOR).isascii()
    assert (statement.all_warnings, statement.voids[0].reason) == (tuple(stated), "Lasttest | Köln")
    assert recompute(statement, OWN).is_confirmed


def test_a_month_without_lines_has_a_statement_without_figures():
    statement = issue([])
    assert statement.sessions is None
    assert recompute(statement, []).is_confirmed


def test_a_wrong_figure_is_named():
    assert recompute(with_peak(issue(OWN), "9.50"), OWN).differences == (
        "peak: the statement says 9.50, but your files give 8.50",
    )


def test_a_warning_that_was_dropped_or_made_up_is_named():
    items = [*LINES, record(2, 1, 2)]
    statement = issue(items)
    (dropped,) = recompute(replace(statement, warnings=()), items).differences
    (added,) = recompute(replace(issue(OWN), warnings=statement.warnings), OWN).differences
    assert dropped.startswith(
        "warning approximate for site-1 from 2026-03-05T00:20:00Z: your files"
    )
    assert added.endswith("it is in the statement, but your files do not give it")


def test_a_missing_line_is_named_even_if_no_figure_shows_it():
    zero = line(4, "0.00", stamp=MARCH.end + 600)
    verdict = recompute(issue([*LINES, zero]), LINES)
    assert (verdict.is_confirmed, verdict.differences) == (False, ())
    assert verdict.lacking == {Stream(CONTRACT, INSTANCE, "S"): RangeSet.of([4])}


def test_other_lines_under_the_same_counters_do_not_pass_even_with_the_same_figures():
    swapped = [line(1, "3.00"), LINES[1], line(3, "2.00")]
    verdict = recompute(issue(swapped), LINES)
    assert (verdict.altered, verdict.differences) == ((LINES[0].stream,), ())


def test_late_lines_spoil_nothing_and_their_effect_is_shown():
    statement, late = issue(OWN), [line(4, "20.00"), record(4, 4, 4)]
    verdict = recompute(statement, OWN + late)
    assert (verdict.is_confirmed, verdict.late, verdict.with_late.peak) == (
        True,
        holdings_of(late),
        20,
    )
    assert late_lines(statement, add_up_month(OWN + late, MARCH)) == 1


@pytest.mark.parametrize("count", [1, 3, 40])
def test_late_rivals_of_covered_lines_spoil_nothing(count):
    known = [line(n, "2.00", signer=VENDOR) for n in range(1, 41)]
    rivals = [line(n, "9.00", signer=VENDOR) for n in range(1, count + 1)]
    for items in (known + rivals, rivals + known):
        assert recompute(issue(known), items).is_confirmed
    assert recompute(issue(known + rivals), known + rivals).is_confirmed


def test_voided_lines_are_listed_and_the_licensee_does_not_need_them():
    statement = issue(OWN + OTHER, voids=[Void("a test server", site="site-2")])
    assert (statement.voided, statement.sessions.mean) == (holdings_of(OTHER), Decimal("4.50"))
    for items in (OWN, OWN + OTHER):
        verdict = recompute(statement, items)
        assert (verdict.is_confirmed, verdict.late) == (True, {})


def test_a_site_of_a_cluster_sees_what_contradicts_its_own_history():
    cluster, alone = issue(OWN + OTHER), issue(OWN)
    assert disagreement(cluster, OWN) is disagreement(cluster, LINES) is None
    assert disagreement(cluster, []) is disagreement(alone, [*OWN, line(4, "99.00")]) is None
    assert "lower than the 8.50 of this site" in disagreement(with_peak(cluster, "8.49"), OWN)
    assert "covers 1 line of this site that its history lacks" in disagreement(cluster, OWN[1:])
    assert "other lines of instance" in disagreement(cluster, [line(1, "2.01"), *OWN[1:]])
    assert "says 9.00, but your files give 8.50" in disagreement(with_peak(alone, "9.00"), OWN)


@pytest.mark.parametrize(
    "change",
    [
        {"month": "2026-13"},
        {"terms": None},
        {"terms": {**MARCH.to_json(), "steps": []}},
        {"terms": {**MARCH.to_json(), "end": 10**12}},
        {"issued": "2026-04-01"},
        {"shares": {"exact": "all"}},
        {"figures": [{"type": "S", "peak": "NaN"}]},
        {"warnings": [{"kind": "new", "message": ""}]},
        {"covers": [{"instance": "a", "type": "S", "counters": "3-1", "digest": ""}]},
    ],
)
def test_a_malformed_statement_is_refused_although_it_is_signed(change):
    with pytest.raises(FormatError):
        Statement.read(sign_statement("statement", issue(OWN).to_json() | change, VENDOR), VENDOR)


def test_a_statement_that_another_key_signed_is_parsed_but_not_read():
    text = issue(OWN).sign(HashKey("0" * 32))
    assert Statement.parse(text).sessions.peak == Decimal("8.50")
    with pytest.raises(FormatError, match="the receiver's key did not sign"):
        Statement.read(text, VENDOR)
