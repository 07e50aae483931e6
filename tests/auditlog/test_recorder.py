import random

from meterd.auditlog.pending import Mark
from meterd.auditlog.recorder import Author, Recorder
from meterd.formats.coverage import Quality, parse_record, short_fingerprint
from meterd.formats.rangeset import RangeSet
from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Fingerprint, Seeing, Tick, Unnamed
from meterd.metering.meter import Meter
from tests.simulation.stand_ins import HashKey
from tests.support.clock import MARCH_5 as T
from tests.support.lines import CONTRACT, INSTANCE, MAC, key

AUTHOR = Author(key(), CONTRACT, MAC, "mosquitto-log")


class Instance:
    def __init__(self, slot=600):
        self.meter, self.recorder, self.lines = (
            Meter(slot_seconds=slot, start=T),
            Recorder(INSTANCE),
            0,
        )
        self.apply(Seeing(T))

    def apply(self, *events, author=AUTHOR):
        self.meter.apply(events, now=events[-1].at)
        for observation in self.meter.take_observations():
            self.lines += bool(observation.slot)
            self.recorder.add(observation, self.lines if observation.slot else None, author)

    def plan(self, mark=None, site="site-1", **options):
        records = self.recorder.plan(mark, site=site, **options)
        return list(map(parse_record, records.closed)), records.open and parse_record(records.open)


def test_a_record_closes_after_a_day_and_is_forgotten_only_once_it_is_written():
    instance = Instance()
    instance.apply(Tick(T + 150 * 600))
    for _ in range(2):
        (closed,), still_open = instance.plan()
        assert (closed.counter, str(closed.coverage.lines)) == (144, "1-144")
        assert (still_open.counter, str(still_open.coverage.lines)) == (150, "145-150")
    instance.recorder.written()
    assert instance.plan() == ([], still_open)
    assert instance.plan(final=True) == ([still_open], None)
    instance.recorder.written()
    assert instance.plan() == ([], None)


def test_a_new_record_begins_where_another_process_closed_ours():
    instance = Instance()
    instance.apply(Tick(T + 3000))
    assert str(instance.plan(Mark("an earlier instance", 3))[1].coverage.lines) == "1-5"
    assert str(instance.plan(Mark(INSTANCE, 3))[1].coverage.lines) == "4-5"


def test_lines_of_a_new_key_get_a_record_of_that_key():
    instance = Instance()
    instance.apply(Tick(T + 1200))
    instance.apply(Tick(T + 1800), author=Author(key("new"), CONTRACT, MAC, "nats", "named"))
    (old,), new = instance.plan()
    assert (old.signer([key().public]), old.coverage.site) == (key().public, "site-1")
    assert (new.signer([key("new").public]), new.coverage.site) == (key("new").public, "named")


def test_months_of_blindness_take_a_few_records_and_lose_no_second():
    instance = Instance()
    instance.apply(Blind(T + 5, "stopped", Cause.METER_STOPPED), Seeing(T + 200 * 86400))
    instance.apply(Tick(T + 200 * 86400 + 600))
    records, _ = instance.plan(final=True)
    periods = [p for record in records for p in record.coverage.periods]
    assert len(records) <= 9
    blind = sum(p.end_ms - p.start_ms for p in periods if p.quality is Quality.BLIND)
    assert blind == (200 * 86400 - 5) * 1000


def test_whatever_the_source_and_the_clock_do_each_line_has_a_record_that_can_be_read():
    class LongestKey(HashKey):
        bits = 8192

        def sign(self, data):
            return super().sign(data) * 8

    for seed in range(60):
        chance = random.Random(seed)
        author = Author((HashKey, LongestKey)[seed % 2]("0" * 32), "c" * 128, MAC, "mosquitto-log")
        slot, now = chance.choice([1, 600, 3600]), T
        instance, pace = Instance(slot), chance.choice([0.01, 0.4, 2])
        for _ in range(600):
            now += chance.random() * slot * pace
            if chance.random() < 0.005:
                before, now = now, now + chance.choice([-5000, -86400 * 400, 86400 * 40, 9000])
                if now > before:
                    instance.meter.skip(before, now)
            instance.meter.approximate = chance.choice([None, None, Cause.PRESTARTED_COUNTED])
            events = [
                Seeing(now),
                Blind(now, "gone", Cause.BROKER_UNREACHABLE),
                Unnamed(now, chance.randrange(10**6)),
                Fingerprint(now, chance.randbytes(16).hex()),
            ]
            instance.apply(chance.choices(events, [5, 1, 3, 8])[0], author=author)
        records, _ = instance.plan(site="s" * 64, final=True)
        counters = [counter for record in records for counter in record.coverage.lines]
        assert counters == list(range(1, instance.lines + 1))
        spans = [
            (p.start_ms, p.end_ms - 1)
            for r in records
            for p in r.coverage.periods
            if p.quality is not Quality.BLIND
        ]
        assert len(RangeSet.spanning(spans)) == sum(high + 1 - low for low, high in spans), seed


def test_a_record_keeps_the_first_and_last_fingerprint_of_every_slot():
    instance = Instance()
    prints = [Fingerprint(T + at, f"{at:016x}" * 2) for at in (1, 2, 3, 601, 1801)]
    instance.apply(*prints, Tick(T + 2400))
    a, _, c, d, e = (short_fingerprint(event.value) for event in prints)
    assert instance.plan()[1].coverage.fingerprints == {T: (a, c), T + 600: (d,), T + 1800: (e,)}
