"""What a record says of its observations, and where one record ends and the next begins."""

from decimal import Decimal

import pytest

from meterd.auditlog.pending import Mark
from meterd.auditlog.recorder import Author, Recorder
from meterd.formats.coverage import Coverage, Period, Quality, parse_record
from meterd.formats.rangeset import RangeSet
from meterd.metering.causes import Cause
from meterd.metering.observation import Observation, Slot, Stretch
from tests.simulation.stand_ins import HashKey
from tests.support.clock import MARCH_5 as T
from tests.support.lines import CONTRACT, INSTANCE, MAC

AUTHOR = Author(HashKey("0" * 32), CONTRACT, MAC, "nats")
MS, DAY = T * 1000, 86400
LONGEST = 31 * DAY - 7200


def stretch(start, end, seen=True, cause=None):
    return Stretch(MS + round(start * 1000), MS + round(end * 1000), seen, cause)


def slot(*stretches, length=600, **fields):
    return Observation(length * 1000, stretches, Slot(T, Decimal(1)), **fields)


def blind(start, end):
    return Observation(600_000, (stretch(start, end, False, Cause.LOG_GAP),))


def recorder_of(*observations):
    recorder = Recorder(INSTANCE)
    for number, observation in enumerate(observations, 1):
        recorder.add(observation, observation.slot and number, AUTHOR)
    return recorder


def records(*observations):
    return list(
        map(parse_record, recorder_of(*observations).plan(None, site="s", final=True).closed)
    )


def counters(*observations):
    return [record.counter for record in records(*observations)]


def test_a_record_states_whole_slots_with_their_periods_remainders_and_author():
    (record,) = records(
        slot(stretch(100, 200, False, Cause.LOG_GAP), stretch(200, 600), remainder=-7),
        slot(stretch(600, 700), stretch(700, 800, True, Cause.POLLED), stretch(800, 900)),
        slot(stretch(1000, 1100)),
    )
    assert (record.contract, record.mac, record.instance) == (CONTRACT, MAC, INSTANCE)
    assert record.coverage == Coverage(
        site="s",
        slot_seconds=600,
        start=T,
        end=T + 1200,
        lines=RangeSet.parse("1-3"),
        periods=(
            Period(MS + 100_000, MS + 200_000, Quality.BLIND, "log_gap"),
            Period(MS + 200_000, MS + 700_000, Quality.EXACT),
            Period(MS + 700_000, MS + 800_000, Quality.APPROXIMATE, "polled"),
            Period(MS + 800_000, MS + 900_000, Quality.EXACT),
            Period(MS + 1_000_000, MS + 1_100_000, Quality.EXACT),
        ),
        remainders={1: -7},
        source="nats",
    )


def test_a_blind_time_is_split_only_if_no_record_could_hold_it():
    assert counters(blind(0, LONGEST)) == [1]
    found = records(blind(0, LONGEST + 1))
    assert [(r.coverage.periods[0].start_ms, r.coverage.periods[-1].end_ms) for r in found] == [
        (MS, MS + LONGEST * 1000),
        (MS + LONGEST * 1000, MS + LONGEST * 1000 + 1000),
    ]


@pytest.mark.parametrize(
    ("following", "is_joined"),
    [
        (slot(stretch(600, 1200)), True),
        (slot(stretch(600, 660), length=60), False),
        (slot(stretch(599.999, 600), stretch(600, 601, False, Cause.LOG_GAP)), False),
        (blind(600, LONGEST), True),
        (blind(600, LONGEST + 0.001), False),
        (blind(9 * DAY, 10 * DAY), True),
        (slot(stretch(577 * 600 - 2, 577 * 600 - 1), stretch(577 * 600, 577 * 600 + 1)), True),
        (slot(stretch(577 * 600, 578 * 600)), False),
    ],
)
def test_a_record_ends_at_another_slot_length_a_step_back_or_a_long_gap(following, is_joined):
    first = slot(stretch(0, 300, True, Cause.POLLED), stretch(300, 600))
    assert counters(first, following) == ([2] if is_joined else [1, 2])


def test_a_mark_that_is_seen_again_forgets_nothing_more():
    recorder = recorder_of(*(slot(stretch(at, at + 600)) for at in range(0, 3000, 600)))
    recorder.written()
    for mark, lines in [(None, "1-5"), (1, "2-5"), (3, "4-5"), (3, "4-5"), (2, "4-5")]:
        text = recorder.plan(mark and Mark(INSTANCE, mark), site="s").open
        assert (parse_record(text).counter, str(parse_record(text).coverage.lines)) == (5, lines)


def test_a_record_is_signed_again_only_when_there_is_something_new():
    recorder = recorder_of(slot(stretch(0, 600)))
    first = recorder.plan(None, site="s")
    assert recorder.plan(None, site="s") is first
    recorder.add(slot(stretch(600, 1200)), 2, AUTHOR)
    assert parse_record(recorder.plan(None, site="s").open).counter == 2


@pytest.mark.parametrize(
    ("periods", "slots", "fingerprints", "expected"),
    [(2, 99, 195, [99]), (1, 102, 199, [101, 102])],
)
def test_a_record_is_filled_as_far_as_its_longest_possible_text_allows(
    periods, slots, fingerprints, expected
):
    # Beside the longest names and a 1024-bit signature, 3272 bytes are left. A period may take 70
    # of them, a line 8 and a fingerprint 12. These cases come to 3272 and to 3274.
    cells = [("aa" * 16, "bb" * 16)[: max(fingerprints - 2 * n, 0)] for n in range(slots)]
    cells.reverse()
    observations = [
        slot(
            stretch(600 * n, 600 * n + 600, cause=Cause.POLLED if n < periods - 1 else None),
            fingerprints={MS + 600_000 * m: cells[m] for m in {max(n - 1, 0), n} if cells[m]},
        )
        for n in range(slots)
    ]
    assert counters(*observations) == expected
