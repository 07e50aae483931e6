"""What the meter says that it saw."""

import random
from dataclasses import replace
from decimal import Decimal

import pytest

from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Fingerprint, Seeing, Tick, Unnamed
from meterd.metering.meter import Meter
from tests.support.clock import MARCH_5 as T

DAY = 86400
YEAR = 365 * DAY


def seeing(active=1, start=T, slot=600):
    meter = Meter(slot_seconds=slot, start=start)
    meter.apply([Seeing(start), Unnamed(start, active)], now=start)
    return meter


def observe(meter, *events):
    for event in events:
        meter.apply([event], now=event.at)
    return meter.take_observations()


def stretches(observations):
    return [
        (stretch.start / 1000 - T, stretch.end / 1000 - T, stretch.seen, stretch.cause)
        for observation in observations
        for stretch in observation.stretches
    ]


def blind(observations):
    return [(start, end, cause) for start, end, seen, cause in stretches(observations) if not seen]


def test_each_moment_is_exact_approximate_or_blind_with_its_cause():
    meter = Meter(slot_seconds=600, start=T + 100)
    found = observe(meter, Seeing(T + 100.25), Tick(T + 200))
    meter.approximate = Cause.POLLED
    found += observe(meter, Blind(T + 500, "/var/log is gone", Cause.LOG_GAP), Seeing(T + 1900))
    found += observe(meter, Tick(T + 2400))
    assert stretches(found) == [
        (100, 100.25, False, Cause.METER_STARTING),
        (100.25, 200, True, None),
        (200, 500, True, Cause.POLLED),
        (500, 600, False, Cause.LOG_GAP),
        (600, 1800, False, Cause.LOG_GAP),
        (1800, 1900, False, Cause.LOG_GAP),
        (1900, 2400, True, Cause.POLLED),
    ]
    assert [item.slot and item.slot.start - T for item in found] == [0, None, 1800]


def test_the_parts_of_a_slot_add_up_to_25_wherever_restarts_split_it():
    for seed in range(300):
        chance, meter, found = random.Random(seed), seeing(25), []
        for milliseconds in sorted(chance.sample(range(1, 600_000), 3)) if seed else [299_880]:
            found += observe(meter, Tick(T + milliseconds / 1000))
            meter.flush()
            found += meter.take_observations()
            meter = Meter.restore(meter.state(), slot_seconds=600)
        found += observe(meter, Tick(T + 600))
        assert sum(item.slot.average for item in found) == Decimal("25.00")
        for item in found:
            (stretch,) = item.stretches
            assert item.slot.average * 600_000 + item.remainder == 25 * (
                stretch.end - stretch.start
            )
        assert observe(meter, Tick(T + 1200))[0].slot.average == Decimal("25.00")


def test_a_source_that_flaps_leaves_few_stretches_and_is_not_called_exact():
    flaps = [e for at in range(T, T + 600, 2) for e in (Seeing(at), Blind(at + 1, "gone"))]
    (found,) = observe(seeing(), *flaps, Tick(T + 600))
    assert found.slot.average == Decimal("0.50")
    assert stretches([found])[-2:] == [(30, 31, True, None), (31, 600, True, Cause.INTERMITTENT)]


def test_two_meters_that_overlap_for_a_slot_share_a_fingerprint():
    def kept(start, end, slot, events):
        meter = seeing(start=start, slot=slot)
        found = observe(meter, *(e for e in events if start <= e.at < end), Tick(end))
        meter.flush()
        found += meter.take_observations()
        assert all(len(values) <= 2 for item in found for values in item.fingerprints.values())
        return {value for item in found for both in item.fingerprints.values() for value in both}

    for seed in range(300):
        chance = random.Random(seed)
        slot, other_slot = chance.choice([(60, 60), (60, 10), (20, 60)])
        gap = chance.choice([1, 7, min(slot, other_slot)])
        events = [Fingerprint(at, f"{at:032x}") for at in range(T, T + 600, gap)]
        start = T + chance.randrange(100, 300)
        end = start + max(slot, other_slot)
        first, last = chance.choice([(T, T + 600), (T, end), (start, T + 600)])
        assert kept(first, last, slot, events) & kept(start, end, other_slot, events), seed


def test_a_slot_also_names_the_latest_fingerprint_before_it():
    meter = seeing(start=T + 1300)
    meter.apply([Fingerprint(T + 5, "aa"), Fingerprint(T + 700, "bb")], now=T + 1300)
    found = observe(meter, Tick(T + 3 * DAY))
    assert found[0].fingerprints[(T + 600) * 1000] == ("bb",)
    assert found[-1].fingerprints == {}


def test_a_longer_slot_after_a_restart_still_keeps_only_its_first_and_last_fingerprint():
    meter = seeing(slot=60)
    observe(meter, Fingerprint(T + 5, "aa"), Fingerprint(T + 61, "bb"), Fingerprint(T + 62, "cc"))
    found = observe(Meter.restore(meter.state(), slot_seconds=600), Tick(T + 600))
    assert [item.fingerprints for item in found] == [
        {T * 1000: ("aa",), (T + 60) * 1000: ("bb", "cc")},
        {T * 1000: ("aa", "cc")},
    ]


@pytest.mark.parametrize("slot", [1, 600])
@pytest.mark.parametrize("leap", [DAY, 91 * DAY, 56 * YEAR])
@pytest.mark.parametrize("state", ["seeing", "blind"])
def test_a_leap_of_any_size_leaves_a_few_observations(slot, leap, state):
    meter = seeing(start=T - leap, slot=slot)
    if state == "blind":
        observe(meter, Blind(T - leap, "gone"))
    meter.skip(T - leap, T)
    found = observe(meter, Seeing(T), Tick(T + slot))
    assert len(found) <= 3
    assert [item.slot.start for item in found if item.slot] == [T]
    # A suspend is blind time. A clock that stood at 1970 is not 56 years of it.
    assert sum(end - start for start, end, _ in blind(found)) == (leap if leap < YEAR else slot)


def test_a_leap_that_nobody_announced_bills_a_bounded_number_of_slots():
    found = observe(seeing(slot=1), Tick(T + 80 * DAY))
    assert len(found) <= 2
    assert {cause for _, _, cause in blind(found)} == {Cause.CLOCK_JUMPED}


def test_a_host_that_boots_at_1970_is_blind_from_when_it_went_down():
    meter = seeing()
    observe(meter, Tick(T + 900), Tick(10), Tick(70))
    meter.skip(70, T + 3 * DAY)
    found = observe(meter, Tick(T + 3 * DAY + 600))
    assert blind(found)[-1] == (1200, 3 * DAY, Cause.CLOCK_JUMPED)


def test_a_leap_that_is_taken_back_before_the_source_reports_it_blinds_nothing():
    meter = seeing()
    meter.skip(T + 300, T + YEAR)
    meter.apply([], now=T + YEAR)
    meter.apply([], now=T + 300)
    found = observe(meter, Tick(T + 1200))
    assert [item.slot.average for item in found] == [1, 1]


def test_time_that_was_billed_is_not_called_blind_when_the_clock_returns_to_it():
    meter = seeing()
    observe(meter, Tick(T + 7200))
    assert blind(observe(meter, Tick(T), Blind(T, "gone"), Tick(T + 7200))) == []


def test_a_restart_in_a_slot_keeps_what_was_seen_and_why_the_meter_is_blind():
    meter = seeing()
    observe(meter, Tick(T + 50), Blind(T + 100, "gone", Cause.LOG_GAP), Tick(T + 200))
    (found,) = observe(Meter.restore(meter.state(), slot_seconds=600), Tick(T + 600))
    assert stretches([found]) == [(0, 100, True, None), (100, 600, False, Cause.LOG_GAP)]
    # 100 s of one session are stated as 0.17, which is 102 s.
    assert (found.slot_length, found.slot.average, found.remainder) == (
        600_000,
        Decimal("0.17"),
        -2000,
    )


def test_what_rounding_added_to_the_first_part_of_a_slot_is_taken_from_the_second():
    meter = seeing()
    observe(meter, Tick(T + 3))
    meter.flush()
    found = meter.take_observations()
    found += observe(Meter.restore(meter.state(), slot_seconds=600), Tick(T + 600))
    assert [str(item.slot.average) for item in found] == ["0.01", "0.99"]


@pytest.mark.parametrize("seconds", [100, 0])
def test_the_open_slot_of_version_0_1_was_seen_from_its_start(seconds):
    meter = seeing()
    observe(meter, Tick(T + seconds))
    meter = Meter.restore(replace(meter.state(), stretches=[], seen=True), slot_seconds=600)
    meter.approximate = Cause.POLLED
    assert stretches(observe(meter, Tick(T + 600))) == [
        *[(0, seconds, True, None)] * bool(seconds),
        (seconds, 600, True, Cause.POLLED),
    ]


def test_time_before_the_first_start_is_neither_seen_nor_blind():
    meter = Meter.restore(seeing(start=T + 100).state(), slot_seconds=600)
    meter.approximate = Cause.POLLED
    assert stretches(observe(meter, Tick(T + 200), Tick(T + 600))) == [
        (100, 600, True, Cause.POLLED)
    ]


def test_a_blindness_whose_cause_keeps_changing_leaves_few_stretches_and_stays_blind():
    causes = Cause.LOG_GAP, Cause.NO_PROOF
    changes = (Blind(T + at, str(at), causes[at % 2]) for at in range(100))
    found = stretches(observe(seeing(), *changes, Tick(T + 600)))
    assert (len(found), found[-1]) == (32, (31, 600, False, Cause.NO_PROOF))


def test_only_the_first_and_last_fingerprint_and_one_from_before_are_remembered():
    meter = seeing()
    events = [(1, "a"), (2, "b"), (601, "c"), (602, "d"), (603, "e"), (603, "f"), (602, "late")]
    meter.apply([Fingerprint(T + at, value) for at, value in events], now=T + 700)
    assert [value for _, value in meter.state().fingerprints] == ["b", "c", "f"]


def test_a_fingerprint_is_repeated_for_144_slots():
    found = observe(seeing(), Fingerprint(T, "aa"), Tick(T + 146 * 600))
    assert [bool(item.fingerprints) for item in found] == [True] * 145 + [False]
