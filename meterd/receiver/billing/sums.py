"""Adds a month up, and stores its sums, its summary and its contract's progress together.

Only the days that have changed are read again, so the cost follows the upload and not the month.
The reading holds no lock. Whatever arrives meanwhile leaves the month behind, for the next round.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

from sqlalchemy import Connection

from meterd.db.database import Database
from meterd.formats.coverage import LineOrRecord
from meterd.formats.statement import Statement
from meterd.formats.terms import MonthTerms, Void
from meterd.receiver.billing.accounts import Account, read_account
from meterd.receiver.billing.progress import make_progress
from meterd.receiver.billing.summary import dump_sites, load_sites, summarise
from meterd.receiver.store import contracts, lines, months, sites, statements, voids
from meterd.usage.aggregate import MonthUsage, add_up_month, stamps_needed
from meterd.usage.incremental import update_month
from meterd.usage.statements import late_lines

# About a second's work for a page. Whatever is left is added up in the background.
LINES_WHILE_WAITING = 100_000

_LINES_FOR_EMPTY_MONTH = 500


def cost_of(month_lines: int) -> int:
    """The most that it takes to add a month up, in lines."""
    return max(month_lines, _LINES_FOR_EMPTY_MONTH)


def catch_up(
    database: Database, names: Collection[str] | None = None, *, max_lines: int | None = None
) -> set[str]:
    """Adds up what is behind. Returns the contracts for which that would exceed `max_lines`."""
    with database.reading() as connection:
        behind = months.months_behind(connection, names)
    left, work = set(), 0
    for contract, month, count in behind:
        if max_lines is None or work + cost_of(count) <= max_lines:
            work += cost_of(count)
            sum_month(database, contract, month)
        else:
            left.add(contract)
    return left


def sum_month(database: Database, contract: str, month: str) -> list[MonthUsage]:
    with database.reading() as connection:
        # The count comes first, so that the sums are never older than it says.
        backlog = months.backlog_of(connection, contract, month)
        account = read_account(connection, contract, month=month)
        terms = account.terms(month)
        read = partial(lines_and_records, connection, contract)
        in_force = voids_of_month(connection, account, terms)
        sums, days = update_month(backlog.days, backlog.changed, read, terms, in_force)
        summary = summarise(sums, terms)
        if month in account.closed and (
            signed := statements.find_statement(connection, contract, month)
        ):
            statement, its_sums = Statement.parse(signed.text), sums
            if statement.terms.seconds != terms.seconds:
                # Lines that a new zone moves into the month did not come late.
                items = read(stamps_needed(statement.terms.seconds))
                its_sums = add_up_month(items, statement.terms)
            if late := late_lines(statement, its_sums):
                summary = replace(summary, late_lines=late, late_for=signed.number)
    with database.writing() as connection:
        contracts.lock_contracts(connection, [contract])
        if months.keep_sums(connection, contract, month, backlog.lines, sums, days):
            flags = summary.seconds_over_limit > 0, bool(summary.warnings)
            stored = months.StoredSummary(summary.dump(), dump_sites(sums), *flags)
            months.keep_summary(connection, contract, month, stored)
            _keep_progress(connection, contract)
    return sums


def lines_and_records(
    connection: Connection, contract: str, stamps: range
) -> Iterator[LineOrRecord]:
    yield from lines.records_stamped(connection, contract, stamps)
    yield from lines.lines_stamped(connection, contract, stamps)


def voids_of_month(connection: Connection, account: Account, terms: MonthTerms) -> list[Void]:
    stamps = stamps_needed(terms.seconds)
    return [
        voids.with_instances(connection, account.contract.id, void, stamps)
        for void in account.voids
        if void.within(stamps)
    ]


def _keep_progress(connection: Connection, contract: str) -> None:
    progress = make_progress(
        load_sites(months.sites_of_months(connection, contract)),
        sites.streams_with_holes(connection, contract),
        voids.voids_in_force(connection, [contract]).get(contract, ()),
        partial(sites.signers_of, connection, contract),
        sites.horizons(connection, contract),
    )
    sites.keep_progress(connection, contract, progress.dump())
