"""A statement together with the sums that it was made from, which its chart and tables need."""

from dataclasses import dataclass

from sqlalchemy import Connection

from meterd.formats.statement import Statement
from meterd.receiver.billing.sums import lines_and_records
from meterd.receiver.store import statements
from meterd.receiver.store.statements import StoredStatement
from meterd.usage.aggregate import MonthUsage, add_up_month, load_months, stamps_needed
from meterd.usage.statements import covered


@dataclass(frozen=True)
class SignedMonth:
    """A statement, as it was signed and as it reads, and its sums."""

    text: str
    statement: Statement
    sums: list[MonthUsage]


def signed_month(connection: Connection, stored: StoredStatement) -> SignedMonth:
    statement = Statement.parse(stored.text)
    sums = load_months(statements.sums_of(connection, stored))
    if sums is None:
        # Another version stored them. The statement names its lines, so late ones stay out.
        items = lines_and_records(
            connection, stored.contract, stamps_needed(statement.terms.seconds)
        )
        sums = add_up_month(covered(statement, items), statement.terms, statement.voids)
    return SignedMonth(stored.text, statement, sums)
