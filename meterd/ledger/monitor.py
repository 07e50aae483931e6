"""Verifies every chain on a schedule, and holds the alarm for the log, the metrics and the page."""

import asyncio
import logging
import threading
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from meterd.base.text import printable
from meterd.errors import StorageError
from meterd.ledger.context import Ledger
from meterd.ledger.settings import LedgerSettings
from meterd.ledger.verify import ChainReport
from meterd.ledger.witness import verify_ledger

log = logging.getLogger("meterd.receiver.ledger.watch")

_RETRY_SECONDS = 60


class LedgerMonitor(Collector):
    """Runs the scheduled verification, and keeps its latest result."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._stop = threading.Event()
        self._problem: str | None = None
        self.reports: list[ChainReport] = []
        self.verified: float | None = None

    async def run(self, settings: LedgerSettings) -> None:
        """Until cancelled."""
        every = settings.verify_every.total_seconds()
        try:
            while True:
                done = await asyncio.to_thread(self.verify, settings)
                await asyncio.sleep(every if done else min(every, _RETRY_SECONDS))
        finally:
            self._stop.set()

    def verify(self, settings: LedgerSettings) -> bool:
        """Blocks. False if it could not be finished, in which case earlier alarms stand."""
        try:
            outcome = verify_ledger(self._ledger, settings.witness, stop=self._stop)
        except StorageError as error:
            self._problem, done = str(error), False
        except Exception:
            if self._stop.is_set():
                return False
            log.exception("cannot verify the ledger")  # Uploads must go on all the same.
            self._problem, done = "the receiver's log has the cause", False
        else:
            self.reports, self._problem, done = outcome.reports, outcome.problem, True
            self.verified = self._ledger.clock.now()
        for alarm in self.alarms():
            log.error("%s", alarm)
        return done

    def alarms(self) -> list[str]:
        """Each is one line."""
        found = [
            f'the ledger of "{printable(report.name)}" was tampered with: '
            f"{printable(str(report.faults[0]))}; see: meterd receiver verify-ledger"
            for report in self.reports
            if report.faults
        ]
        return found + [f"the ledger cannot be fully verified: {self._problem}"] * bool(
            self._problem
        )

    def collect(self) -> Iterator[Metric]:
        reports = self.reports
        for name, value, description in (
            ("broken_chains", sum(bool(r.faults) for r in reports), "Chains with a fault"),
            ("entries", sum(r.entries for r in reports), "Entries at the last verification"),
            ("verification_failing", bool(self._problem), "1 if it cannot be fully verified"),
            ("verified_timestamp_seconds", self.verified or 0, "End of the last verification"),
        ):
            yield GaugeMetricFamily(f"meterd_receiver_ledger_{name}", description, float(value))
