"""The bounded queue between a source and the meter."""

from meterd.metering.events import Connected, Disconnected, Requested, Unnamed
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
