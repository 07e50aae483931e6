"""Sums that are kept day by day equal those of the whole month, and cost what an upload touched."""

from decimal import Decimal
from operator import attrgetter
from random import Random

import pytest

from meterd.formats.coverage import Record
from meterd.formats.line import Line
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import Void
from meterd.usage.aggregate import add_up_month, dump_months, load_months
from meterd.usage.calendar import plain_terms
from meterd.usage.incremental import update_month
from tests.support.lines import CONTRACT
from tests.support.worlds import Broker, Sidecar, random_history
from tests.usage.test_statistics import run_of

ZONES = ["UTC", "Asia/Kathmandu", "America/St_Johns", "Europe/Berlin"]
MARCH = plain_terms("2026-03")
DAY = 86400


class Store:
    """Holds lines and records as a receiver does, and counts how many are read back."""

    def __init__(self, terms, voids=()):
        self.terms, self.voids = terms, voids
        self.items, self.kept, self.reads = [], None, 0

    def read(self, seconds):
        def is_in(item):
            if isinstance(item, Record):
                return item.coverage.start < seconds.stop and item.coverage.end > seconds.start
            return item.stamp in seconds

        counters = {(item.stream, item.counter) for item in self.items if is_in(item)}
        found = [item for item in self.items if (item.stream, item.counter) in counters]
        self.reads += len(found)
        return found

    def upload(self, items):
        self.items += items
        counters = {(item.stream, item.counter) for item in items}
        changed = RangeSet.spanning(
            (item.stamp, item.coverage.end - 1 if isinstance(item, Record) else item.stamp)
            for item in self.items
            if (item.stream, item.counter) in counters
        )
        sums, self.kept = update_month(self.kept, changed, self.read, self.terms, self.voids)
        return sums


def unruly_lines(random, around):
    """Without records: skewed, lost, signed twice, in other slot lengths, on a jumping clock."""
    for number in range(random.randint(1, 3)):
        step = random.choice([600] * 12 + [5, 300, 3600])
        stamp = around - around % step + random.randint(-12, 6) * step
        stamp += random.choice([0, 0, random.randint(-200, 200)])
        mac, kind = random.choice(["", "a", "b"]), random.choice("SSSM")
        jumps = [1] * random.choice([3, 200]) + [0, 2, 7, 150, -3]
        for counter in range(1, random.choice([2, 3, 5, 20])):
            stamp += step * random.choice(jumps)
            counter -= random.random() < 0.02
            average = Decimal(random.randint(0, 9999)) / 100
            if random.random() < 0.9:
                yield Line(CONTRACT, mac, kind, f"old-{number}", stamp, average, counter, "")


def random_voids(random, start, end, items):
    first, last = sorted(random.sample(range(start - 600, end + 600), 2))
    instances = frozenset([random.choice(items).instance])
    every = [
        Void("a period", start=first, end=last),
        Void("a site", site=random.choice(["site-0", "twin-0", "a"])),
        Void("a site, for a time", site="site-1", start=first, end=last),
        Void("a key", key="f" * 32, instances=instances, start=random.choice([None, first])),
    ]
    return random.sample(every, random.choice([0, 0, 1, 2]))


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 1000), marks=pytest.mark.slow)]
)
def test_after_any_uploads_the_kept_sums_are_those_of_the_whole_month(seeds):
    for seed in seeds:
        random = Random(seed)
        terms = plain_terms("2026-03", random.choice(ZONES))
        edge = random.choice([terms.start, terms.end, MARCH.start + 4 * DAY])
        start, end = edge - random.randint(600, 9000), edge + random.randint(600, 9000)
        items = random_history(random, start, end)[1] if seed % 3 else []
        items += unruly_lines(random, edge) if seed % 3 < 2 else []
        if not items:
            continue
        store = Store(terms, random_voids(random, start, end, items))
        random.shuffle(items)
        items.sort(key=attrgetter(random.choice(["instance", "stamp", "contract"])))
        size = len(items) // 3 + 1
        for at in range(0, len(items), size):
            sums = store.upload(items[at : at + size])
            assert sums == add_up_month(store.items, terms, store.voids), seed
        assert load_months(dump_months(sums)) == sums


@pytest.mark.parametrize("has_records", [True, False])
def test_a_days_upload_reads_a_few_days_however_full_the_month_is(has_records):
    site = Sidecar(Broker("b", {MARCH.start: 5}), signed := [])
    site.run(MARCH.start, MARCH.start + 20 * DAY)
    signed = [item for item in signed if has_records or isinstance(item, Line)]
    store, last_day = Store(MARCH), MARCH.start + 19 * DAY
    store.upload([item for item in signed if item.stamp < last_day])
    store.reads = 0
    (sums,) = store.upload([item for item in signed if item.stamp >= last_day])
    assert len(sums.slots) == 20 * 144
    assert store.reads < 2.5 * 144


@pytest.mark.parametrize("kept", ["", "[]", "{", '{"basis":null}', "null"])
def test_damaged_sums_are_made_again(kept):
    store = Store(MARCH)
    expected = store.upload(run_of("a", [1, 2, 3]))
    store.kept = kept
    assert store.upload([]) == expected


def test_sums_are_made_again_when_the_voids_or_the_zone_change():
    store = Store(MARCH)
    store.upload(run_of("a", [1, 2, 3], start=MARCH.start - 600))
    store.terms = plain_terms("2026-03", "Europe/Berlin")
    assert store.upload([])[0].totals == (1, 2, 3)
    store.voids = [Void("a test", start=MARCH.start)]
    assert store.upload([])[0].totals == (1,)
