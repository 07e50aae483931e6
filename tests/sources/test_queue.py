"""The bounded queue between a source and the meter."""

from meterd.metering.events import Connected, Disconnected, Fingerprint, Requested, Unnamed
from meterd.sources.proof import Proof
from tests.support.sources import Bench


def churn(bench, seconds):
    """A session that lasts a second, every second, while the consumer is away."""
    for _ in range(seconds):
        bench.queue.put(Connected(bench.clock.now(), "brief", active=True))
        bench.clock.advance(1)
        bench.queue.put(Disconnected(bench.clock.now(), "brief"))


def test_a_backlog_within_the_limit_is_billed_at_its_own_times(clock):
    bench = Bench(clock, limit=100)
    bench.queue.see()
    churn(bench, 30)
    bench.wait(30)
    assert (bench.blind_times(), bench.averages()) == ([], [0.5])


def test_an_overflow_is_a_blind_interval_and_forgets_no_session(clock):
    bench = Bench(clock, limit=10)
    bench.queue.see()
    churn(bench, 40)
    for event in (Connected(0, "busy"), Requested(0, "busy"), Connected(0, "idle"), Unnamed(0, 2)):
        bench.queue.put(event)
    assert bench.counts == (3, 1)
    [interval] = bench.meter.take_blind_intervals()
    seen = 40 - (interval.end - interval.start)
    assert (interval.end, 5 <= seen <= 10) == (clock.now(), True)
    assert "dropped" in interval.reason
    bench.wait(20)
    assert bench.averages() == [round((seen + 3 * 20) / 60, 2)]


def test_the_queue_stays_small_however_long_the_consumer_is_away(clock):
    bench = Bench(clock, limit=10)
    churn(bench, 1000)
    assert len(bench.queue.take()) < 20


def test_a_broker_that_was_lost_during_an_overflow_stays_lost(clock):
    bench = Bench(clock, limit=10)
    bench.queue.see()
    churn(bench, 40)
    bench.queue.blind("it is gone")
    assert bench.drain().blind.reason == "it is gone"


def test_a_snapshot_larger_than_the_limit_is_no_overflow(clock):
    bench = Bench(clock, limit=10)
    bench.queue.see()
    for number in range(12_000):
        bench.queue.put(Connected(clock.now(), str(number), active=True))
    clock.advance(60)
    bench.drain()
    assert (bench.blind_times(), bench.averages()) == ([], [12_000])


def test_time_passes_only_up_to_the_oldest_proof_and_a_late_one_proves_nothing(clock):
    bench, quick, slow = Bench(clock), Proof("quick is late"), Proof("slow is late")
    began = clock.now()
    bench.queue.put(Unnamed(began, 6))
    bench.queue.see()
    bench.queue.prove(slow, 25)
    for _ in range(2):
        bench.queue.prove(quick, 15)
        bench.wait(10)
    assert bench.meter.position == began
    bench.queue.prove(slow, 100)
    assert bench.drain().position == began + 10
    clock.advance(30)
    bench.queue.prove(quick, 15)
    clock.advance(10)
    for proof in (quick, slow):
        bench.queue.prove(proof, 15)
    bench.drain()
    assert (bench.blind_times(), bench.averages()) == ([(10, 50)], [6 * 20 / 60])


def test_each_slot_that_is_seen_gets_the_fingerprint_in_order_and_no_other_does(clock):
    bench, began = Bench(clock), clock.now()
    bench.queue.identify("f" * 32)
    clock.advance(70)
    bench.queue.see()
    clock.advance(120)
    bench.queue.put(Connected(clock.now(), "a"))
    bench.queue.blind("it is gone")
    bench.wait(200)
    times = [event.at - began for event in bench.events]
    assert times == sorted(times)
    assert [e.at - began for e in bench.events if isinstance(e, Fingerprint)] == [70, 120, 180]


def test_a_clock_that_jumps_by_years_brings_no_flood_of_fingerprints(clock):
    bench = Bench(clock)
    bench.queue.identify("f" * 32)
    bench.queue.see()
    for step in (1e9, -2e9):
        clock.step(step)
        bench.drain()
    assert len(bench.fingerprints) == 3
