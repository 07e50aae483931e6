"""A contract's figures, from monthly sums that are made again when lines arrive.

A background task keeps the sums up to date. Whoever asks for figures before it has come round
adds up the rest, so a figure never depends on that task. A closed month shows what its statement
was made from, whatever has arrived or changed since.
"""

import asyncio
import logging
from dataclasses import dataclass, field

from meterd.db.database import Database
from meterd.errors import StorageError
from meterd.formats.terms import MonthTerms
from meterd.receiver.billing.accounts import read_account
from meterd.receiver.billing.rows import changed_since_closing
from meterd.receiver.billing.signed import signed_month
from meterd.receiver.billing.sums import cost_of, sum_month
from meterd.receiver.context import Service
from meterd.receiver.store import months, statements
from meterd.receiver.store.contracts import Contract
from meterd.usage.statistics import UsageReport, make_reports

log = logging.getLogger(__name__)

_POLL_SECONDS = 2
_MAX_POLLS = 30


@dataclass(frozen=True)
class Figures:
    """A contract's reports. The months in `behind` lack their newest lines, or are absent.

    The months in `changed` are closed, and an amendment would differ from their statement.
    """

    reports: list[UsageReport]
    behind: list[str]
    changed: list[str] = field(default_factory=list)


def figures_of(database: Database, contract: Contract, *, max_lines: int | None = None) -> Figures:
    """Blocks. With `max_lines`, it leaves behind what would take more lines to add up."""
    with database.reading() as connection:
        stored = months.months_of(connection, contract.id)
        account = read_account(connection, contract.id)
        latest = {item.month: item for item in statements.statements_of(connection, contract.id)}
        signed = {name: signed_month(connection, item) for name, item in latest.items()}
    sums = [usage for month in signed.values() for usage in month.sums]
    behind, work = [], 0
    for month in reversed(stored):
        own, cost = month.sums, cost_of(month.lines)
        if month.behind and (max_lines is None or work + cost <= max_lines):
            work += cost
            own = sum_month(database, contract.id, month.name)
        elif month.behind:
            behind.append(month.name)
        if month.name not in signed:
            sums += own
    if behind:
        # The background task does not see by itself that stored sums are unreadable.
        with database.writing() as connection:
            unreadable = [month.name for month in stored if month.behind and not month.sums]
            months.discard_sums(connection, contract.id, set(behind).intersection(unreadable))

    def terms(month: str) -> MonthTerms:
        return signed[month].statement.terms if month in signed else account.terms(month)

    with database.reading() as connection:
        changed = changed_since_closing(connection, account)
    return Figures(make_reports(sums, terms=terms), sorted(behind), changed)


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
        sum_month(service.database, contract, claimed[0])
    return claimed is not None


def _contracts_behind(database: Database, is_first: bool) -> dict[str, int]:
    if is_first:
        with database.writing() as connection:
            months.discard_other_versions(connection)
    with database.reading() as connection:
        return months.contracts_behind(connection)
