"""Random histories of restarts, crashes, restores, twins and clones, against their true load."""

import json
from decimal import Decimal
from fractions import Fraction
from math import floor
from random import Random

import pytest

from meterd.formats.warning import Kind
from meterd.usage.aggregate import add_up
from meterd.usage.calendar import plain_terms, zone_named
from meterd.usage.render.export import figures_json
from meterd.usage.statistics import make_reports
from tests.support.billing import clerk_fixture, open_clerk_fixture  # noqa: F401
from tests.support.clock import MARCH_5
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.worlds import random_history, true_totals

START = MARCH_5 - 4 * 86400 - 5 * 600  # The histories cross the end of February.


def to_cents(value):
    return Decimal(floor(value * 100 + Fraction(1, 2))) / 100


def played(seed, *, complete):
    random = Random(seed)
    slot = random.choice([600, 600, 60, 3600])
    start = START - START % slot + random.randrange(slot)
    end = start + random.randint(6, 30) * slot + random.randrange(slot)
    brokers, signed = random_history(random, start, end, slot=slot, complete=complete)
    truth = {at: to_cents(total) for at, total in true_totals(brokers, start, end, slot).items()}
    months = add_up(signed)
    billed = {at: total for m in months for at, total in zip(m.slots, m.totals, strict=True)}
    return random, brokers, signed, truth, billed, slot


@pytest.mark.parametrize(
    "seeds", [range(70), pytest.param(range(70, 1500), marks=pytest.mark.slow)]
)
def test_no_slot_is_billed_above_the_truth_whatever_the_order_of_arrival(seeds):
    for seed in seeds:
        random, _, signed, truth, billed, _ = played(seed, complete=False)
        assert {at: total for at, total in billed.items() if total > truth[at]} == {}, seed
        shuffled = signed + random.choices(signed, k=5)
        random.shuffle(shuffled)
        assert add_up(shuffled) == add_up(signed), seed


@pytest.mark.parametrize(
    "seeds", [range(70), pytest.param(range(70, 1500), marks=pytest.mark.slow)]
)
def test_a_slot_that_was_all_seen_is_billed_exactly(seeds):
    for seed in seeds:
        _, brokers, signed, truth, billed, slot = played(seed, complete=True)
        # Until their fingerprints are seen to differ, a clone is taken for its original.
        clones = [range(b.cloned - slot, min(b.load) + 2 * slot) for b in brokers if b.original]
        cloning = {at for at in truth if any(at in seconds for seconds in clones)}
        wrong = {at: (billed.get(at), truth[at]) for at in truth if billed.get(at) != truth[at]}
        assert set(wrong) <= cloning, (seed, wrong)
        warnings = make_reports(add_up(signed))[0].warnings
        for at in wrong:
            assert any(
                w.kind == Kind.OVERLAP and w.start < at + slot and w.end > at for w in warnings
            )


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 120))]
)
def test_the_vendor_has_the_same_figures_and_warnings_however_the_lines_arrive(clerk, seed):
    random, _, signed, _, _, _ = played(seed, complete=False)
    zone = random.choice(["UTC", "Atlantic/Azores", "America/Noronha", "America/St_Johns"])
    clerk.run(f"set-contract ID --limit 40 --timezone {zone}")
    signed.sort(key=lambda item: random.random() if seed % 2 else item.instance)
    for at in range(3):
        clerk.store(signed[at * len(signed) // 3 : (at + 1) * len(signed) // 3])
        theirs = json.loads(clerk.run("figures ID --json").out)
    months = add_up(signed, zone=zone_named(zone))
    ours = make_reports(months, terms=lambda month: plain_terms(month, zone, limit=40))
    assert theirs == json.loads(figures_json(ours))
