"""A contract's figures, from monthly sums that are made again when lines arrive.

A background task keeps the sums up to date. Whoever asks for figures before it has come round
adds up the rest, so a figure never depends on that task.
"""

import asyncio
import logging
from dataclasses import dataclass

from meterd.db.database import Database
from meterd.errors import StorageError
from meterd.receiver.context import Service
from meterd.receiver.store import lines, months
from meterd.receiver.store.contracts import Contract
from meterd.usage.aggregate import MonthUsage, add_up, stamps_needed
from meterd.usage.statistics import UsageReport, make_reports

log = logging.getLogger(__name__)

_LINES_FOR_EMPTY_MONTH = 500
_POLL_SECONDS = 2
_MAX_POLLS = 30


@dataclass(frozen=True)
class Figures:
    """A contract's reports. The months in `behind` lack their newest lines, or are absent."""

    reports: list[UsageReport]
    behind: list[str]


def figures_of(database: Database, contract: Contract, *, max_lines: int | None = None) -> Figures:
    """Blocks. With `max_lines`, it leaves behind what would take more lines to add up."""
    with database.reading() as connection:
        stored = months.months_of(connection, contract.id)
    sums: list[MonthUsage] = []
    behind, work = [], 0
    for month in reversed(stored):
        cost = max(month.lines, _LINES_FOR_EMPTY_MONTH)
        if month.behind and (max_lines is None or work + cost <= max_lines):
            work += cost
            sums += _sum_month(database, contract.id, month.name, month.lines)
        else:
            sums += month.sums
            behind += [month.name] * month.behind
    if behind:
        # The background task does not see by itself that stored sums are unreadable.
        with database.writing() as connection:
            unreadable = [month.name for month in stored if month.behind and not month.sums]
            months.discard_sums(connection, contract.id, set(behind).intersection(unreadable))
    return Figures(make_reports(sums, limit=contract.limit), sorted(behind))


async def keep_sums_current(service: Service) -> None:
    """Until cancelled. A contract waits while its lines are still arriving, for up to a minute."""
    database, started = service.database, False
    seen: dict[str, tuple[int, int]] = {}
    while True:
        try:
            behind = await asyncio.to_thread(_contracts_behind, database, not started)
            before, seen, started = seen, {}, True
            for contract, count in behind.items():
                earlier, polls = before.get(contract, (None, 0))
                if count == earlier or polls >= _MAX_POLLS:
                    while await asyncio.to_thread(sum_next_month, service, contract):
                        pass
                else:
                    seen[contract] = count, polls + 1
        except StorageError as error:
            log.debug("cannot add up months: %s", error)
        except Exception:
            log.exception("cannot add up months")  # Uploads must go on all the same.
        await asyncio.sleep(_POLL_SECONDS)


def sum_next_month(service: Service, contract: str) -> bool:
    """False if none is left for this receiver."""
    with service.database.writing() as connection:
        claimed = months.claim_month(connection, contract, now=service.clock.now())
    if claimed:
        _sum_month(service.database, contract, *claimed)
    return claimed is not None


def _contracts_behind(database: Database, is_first: bool) -> dict[str, int]:
    if is_first:
        with database.writing() as connection:
            months.discard_other_versions(connection)
    with database.reading() as connection:
        return months.contracts_behind(connection)


def _sum_month(database: Database, contract: str, month: str, count: int) -> list[MonthUsage]:
    with database.reading() as connection:
        sums = add_up(lines.lines_stamped(connection, contract, stamps_needed(month)), only=month)
    with database.writing() as connection:
        months.keep_sums(connection, contract, month, count, sums)
    return sums
