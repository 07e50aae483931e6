"""Closes a contract's month: signs its statement, stores it, and enters it in the ledger.

The statement is drawn up from the lines themselves, never from stored sums, and with no lock held.
Then the contract is locked, and the statement is stored only if nothing that it was made from has
changed. Otherwise the work starts again. So uploads never wait for a closing, and of two receivers
that close one month at once, the second finds it closed.
"""

import hashlib
from dataclasses import dataclass, replace
from enum import StrEnum

from sqlalchemy import Connection

from meterd.errors import MeterdError
from meterd.formats.statement import Statement, statement_id
from meterd.ledger import system_chain
from meterd.receiver.billing.accounts import Account, read_account
from meterd.receiver.billing.rows import MonthRow, read_rows
from meterd.receiver.billing.schedule import Schedule
from meterd.receiver.billing.summary import summarise
from meterd.receiver.billing.sums import catch_up, lines_and_records, voids_of_month
from meterd.receiver.billing.words import local_time
from meterd.receiver.context import Service
from meterd.receiver.store import contracts, lines, months, statements
from meterd.receiver.store.statements import Closing
from meterd.trail.events import Context, Event, Kind, Point, as_text
from meterd.usage.aggregate import MonthUsage, dump_months, stamps_needed
from meterd.usage.statements import draw_up

_ATTEMPTS = 5


class KeepsChanging(MeterdError):
    """A failure to close a month, because it changed during every attempt."""


class Outcome(StrEnum):
    """What came of asking for a month to be closed."""

    SIGNED = "signed"
    CLOSED_ALREADY = "closed already"
    UNCHANGED = "unchanged"
    OPEN = "open"
    INCOMPLETE = "incomplete"


@dataclass(frozen=True)
class Result:
    """An outcome, and the row from before it. `text` is the statement that was signed, if any."""

    outcome: Outcome
    row: MonthRow
    text: str | None = None

    @property
    def refusal(self) -> str | None:
        now = self.row.present
        if self.outcome is Outcome.OPEN:
            return f"The month is open until {local_time(now.end, now.timezone)} {now.timezone}."
        return " ".join(now.incomplete) if self.outcome is Outcome.INCOMPLETE else None


@dataclass(frozen=True)
class _Draft:
    """A statement that is not signed yet, and what it was made from."""

    statement: Statement
    sums: list[MonthUsage]
    account: Account
    count: int


def close_month(
    service: Service,
    contract: str,
    month: str,
    context: Context | None = None,
    *,
    force: bool = False,
    amend: bool = False,
) -> Result:
    """Blocks. `force` closes an incomplete month, and `amend` replaces a statement."""
    context = replace(context or Context(), tenant_identification=contract)
    for _ in range(_ATTEMPTS):
        with service.database.reading() as connection:
            contracts.require_contract(connection, contract)
            count = months.count_of(connection, contract, month)
            account = read_account(connection, contract, month=month)
        catch_up(service.database, [contract])
        now = service.clock.now()
        with service.database.reading() as connection:
            [row] = read_rows(connection, month, now, [contract])
            if row.statement and not amend:
                return Result(Outcome.CLOSED_ALREADY, row)
            if _would_say_the_same(connection, account, row):
                return Result(Outcome.UNCHANGED, row)
            if now < row.present.end:
                return Result(Outcome.OPEN, row)
            if row.present.incomplete and not force:
                return Result(Outcome.INCOMPLETE, row)
            draft = _Draft(*_draw_up(connection, account, row, now), account, count)
        if text := _sign_and_store(service, draft, row, context):
            return Result(Outcome.SIGNED, row, text)
    raise KeepsChanging(f"Lines for {month} keep arriving. Try again in a minute.")


def _draw_up(
    connection: Connection, account: Account, row: MonthRow, now: float
) -> tuple[Statement, list[MonthUsage]]:
    terms = account.terms(row.month)
    earlier = statements.find_statement(connection, row.contract, row.month)
    return draw_up(
        row.contract,
        lines_and_records(connection, row.contract, stamps_needed(terms.seconds)),
        terms,
        voids_of_month(connection, account, terms),
        issued=int(now),
        number=earlier.number + 1 if earlier else 1,
        replaces=statement_id(earlier.text) if earlier else None,
        stated=row.present.stated,
        incomplete=row.present.incomplete,
        holdings=lines.holdings(connection, row.contract),
    )


def _would_say_the_same(connection: Connection, account: Account, row: MonthRow) -> bool:
    """Whether there is a statement, and an amendment would add nothing to it."""
    stored = statements.find_statement(connection, row.contract, row.month)
    if stored is None or row.if_amended:
        return False
    signed, terms = Statement.parse(stored.text), account.terms(row.month)
    voids = [void.id for void in account.voids if void.within(terms.seconds)]
    return (
        signed.terms == terms
        and [void.id for void in signed.voids_in_month] == voids
        and (signed.stated, signed.incomplete)
        == (row.present.stated, tuple(row.present.incomplete))
    )


def _sign_and_store(service: Service, draft: _Draft, row: MonthRow, context: Context) -> str | None:
    """None if the draft is out of date."""
    statement, contract, month = draft.statement, row.contract, row.month
    text, schedule = statement.sign(service.identity.signing), draft.account.schedule_of(month)
    with service.database.writing() as connection:
        contracts.lock_contracts(connection, [contract])
        if (
            months.count_of(connection, contract, month) != draft.count
            or read_account(connection, contract, month=month) != draft.account
        ):
            return None
        facts = store_statement(service, connection, context, text, statement, draft.sums, schedule)
        if row.signed and range(row.signed.start, row.signed.end) != statement.terms.seconds:
            months.note_change(connection, contract)  # The months beside it move with it.
    service.trail.record(Kind.MONTH_CLOSE, Point.OUTPUT, context, **facts)
    return text


def store_statement(
    service: Service,
    connection: Connection,
    context: Context,
    text: str,
    statement: Statement,
    sums: list[MonthUsage],
    schedule: Schedule,
    **more_facts: object,
) -> dict[str, object]:
    """Enters it in the ledger too. Lock the contract first. Returns the facts for the trail."""
    sessions, terms = statement.sessions, statement.terms
    summary = replace(
        summarise(sums, terms),
        missing=sessions.missing if sessions else 0,
        stated=statement.stated,
        incomplete=statement.incomplete,
    )
    closing = Closing(
        *(statement.contract, statement.month, statement.number, statement.issued),
        *(terms.start, terms.end, schedule.dump(), summary.dump()),
    )
    facts = {
        "month": statement.month,
        "number": statement.number,
        "statement": statement_id(text),
        "sha256": hashlib.sha256(text.encode()).hexdigest(),
        "replaces": statement.replaces,
        "peak": summary.peak,
        "forced": bool(statement.incomplete),
        **more_facts,
    }
    # The entry comes first. It locks the chain, so statements commit in the order of their ids.
    event = Event(service.clock.now(), Kind.MONTH_CLOSE, Point.OUTPUT, context, as_text(facts))
    entry = system_chain.enter(service.ledger, connection, event)
    statements.add_statement(connection, closing, text, dump_months(sums))
    return facts | {system_chain.ENTERED: entry.id}
