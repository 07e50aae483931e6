"""What `/metrics` shows. Counters are this process's own, and no label names a contract."""

from collections.abc import Iterator
from datetime import timedelta

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from meterd.config.logging import log_problem
from meterd.errors import StorageError
from meterd.receiver.context import Service
from meterd.receiver.health import Health
from meterd.receiver.store.months import contracts_behind
from meterd.receiver.store.status import StatusQuery
from meterd.trail.api import Sink
from meterd.trail.events import Event, Kind, Point

_PREFIX = "meterd_receiver_"
_WAYS = {Kind.UPLOAD: "upload", Kind.MANUAL_LOAD: "loader"}
_OUTCOMES = ("new", "repeated", "conflicts", "rejected")


class Metrics(Sink):
    """The receiver's Prometheus metrics. It counts lines as a trail sink. Collecting blocks."""

    def __init__(
        self, service: Service, overdue_after: timedelta, health: Health | None = None
    ) -> None:
        self.registry = CollectorRegistry()
        self.requests = self._counter("requests", "Requests answered", "route", "status")
        self.mails = self._counter("mails", "Results of the loader to be mailed", "outcome")
        self._lines = self._counter("lines", "Lines offered; new has conflicts", "way", "outcome")
        self.seconds = Histogram(
            f"{_PREFIX}request_seconds",
            "Time to answer",
            ["route"],
            buckets=(0.05, 0.25, 1, 5, 30),
            registry=self.registry,
        )
        ProcessCollector(registry=self.registry)
        self.registry.register(_StateCollector(service, overdue_after, health or Health(service)))

    def write(self, event: Event) -> None:
        if event.kind in _WAYS and event.point is Point.OUTPUT:
            for outcome in _OUTCOMES:
                count = int(event.parameters.get(outcome, 0))
                self._lines.labels(_WAYS[event.kind], outcome).inc(count)

    def _counter(self, name: str, description: str, *labels: str) -> Counter:
        return Counter(_PREFIX + name, description, labels, registry=self.registry)


class _StateCollector(Collector):
    """Collects the values that are read from the database and the trail at each scrape."""

    def __init__(self, service: Service, overdue_after: timedelta, health: Health) -> None:
        self._service = service
        self._health = health
        self._overdue_after = overdue_after

    def collect(self) -> Iterator[Metric]:
        trail = self._service.trail
        gauges = {"trail_problems": (len(trail.problems()), "Trail outputs that are failing")}
        gauges["log_failing"] = log_problem() is not None, "1 if the log file cannot be written"
        try:
            self._health.require()
            gauges |= self._from_database()
            up = 1
        except StorageError:
            up = 0
        gauges["database_up"] = up, "1 if the database takes writes"
        for name, (value, description) in gauges.items():
            yield GaugeMetricFamily(_PREFIX + name, description, value)
        yield CounterMetricFamily(
            f"{_PREFIX}trail_dropped", "Trail records that an output left out", trail.dropped()
        )

    def _from_database(self) -> dict[str, tuple[int, str]]:
        with self._service.database.reading() as connection:
            counts = StatusQuery(self._service.clock.now(), self._overdue_after).counts(connection)
            behind = len(contracts_behind(connection))
        return {
            "contracts": (counts.contracts, "Contracts"),
            "contracts_over_limit": (counts.over_limit, "Over their limit this month or the last"),
            "contracts_overdue": (counts.overdue, "With no recent line"),
            "contracts_behind": (behind, "With lines that are not yet in their monthly sums"),
        }
