"""Puts back a statement that this receiver signed, and lost when its database was restored.

Otherwise the month would look open to closing again, and the licensee would get a second statement
with the same number. A statement does not hold its sums, so they are made again from the lines
that it covers. Those must be here, and must give its figures.
"""

from dataclasses import replace
from datetime import date

from meterd.errors import MeterdError
from meterd.formats.statement import Statement, statement_id
from meterd.formats.terms import MonthTerms
from meterd.receiver.billing.accounts import read_account
from meterd.receiver.billing.closing import store_statement
from meterd.receiver.billing.schedule import Schedule
from meterd.receiver.billing.sums import lines_and_records
from meterd.receiver.context import Service
from meterd.receiver.store import contracts, months, statements
from meterd.receiver.store.terms import Term
from meterd.trail.events import Context, Kind, Point
from meterd.usage.aggregate import add_up_month, stamps_needed
from meterd.usage.calendar import moment, zone_named
from meterd.usage.statements import covered, describe, recompute


class NotRestored(MeterdError):
    """A refusal to put one statement back. The message says why."""


def restore_statement(service: Service, text: str, statement: Statement, context: Context) -> bool:
    """Blocks. `statement` is what the genuine `text` says. False if it was here already."""
    contract, month, terms = statement.contract, statement.month, statement.terms
    with service.database.reading() as connection:
        if contracts.find_contract(connection, contract) is None:
            raise NotRestored("There is no such contract. Add it again first.")
        if held := statements.find_statement(connection, contract, month, statement.number):
            if held.text == text:
                return False
            raise NotRestored(
                f"The month was closed again, and statement {statement_id(held.text)} has this "
                "number now. Tell the licensee which of the two stands."
            )
        latest = statements.find_statement(connection, contract, month)
        if statement.replaces != (latest and statement_id(latest.text)):
            raise NotRestored(f"It replaces statement {statement.replaces}, which is not here.")
        items = list(lines_and_records(connection, contract, stamps_needed(terms.seconds)))
        account = read_account(connection, contract, month=month)
    verdict = recompute(statement, items)
    if verdict.lacking:
        raise NotRestored(
            f"The receiver lacks {describe(verdict.lacking)} that it covers. "
            "Try again when the sites have sent those again."
        )
    if not verdict.is_confirmed:
        raise NotRestored("The lines that are here do not give its figures.")
    sums = add_up_month(covered(statement, items), terms, statement.voids)
    schedule = _schedule_of(terms, account.schedule.last_change)
    context = replace(context, tenant_identification=contract)
    with service.database.writing() as connection:
        contracts.lock_contracts(connection, [contract])
        if statements.find_statement(connection, contract, month) != latest:
            raise NotRestored("The month was closed meanwhile. Try again.")
        facts = store_statement(
            *(service, connection, context, text, statement, sums, schedule), imported=True
        )
        months.note_new_zone(connection, contract)
        months.note_change(connection, contract)
    service.trail.record(Kind.MONTH_CLOSE, Point.OUTPUT, context, **facts)
    return True


def _schedule_of(terms: MonthTerms, last_change: int) -> Schedule:
    """One that gives these terms, for an amendment."""
    zone = zone_named(terms.timezone)
    days = [date.min, *(moment(step.since, zone).date() for step in terms.steps[1:])]
    pairs = list(zip(days, terms.steps, strict=True))
    steps = {
        Term.LIMIT: tuple((day, step.limit) for day, step in pairs),
        Term.SLOT: tuple((day, step.slot_seconds) for day, step in pairs),
        Term.TIMEZONE: ((date.min, terms.timezone),),
        Term.EXPIRES: ((date.min, terms.expires),),
    }
    return Schedule(steps, last_change)
