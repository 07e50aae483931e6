"""The statements that this receiver has signed. One is only ever added, never changed."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, insert, select

from meterd.db.billing_schema import statements
from meterd.receiver.store.contracts import of_contracts


class Closing(NamedTuple):
    """What a statement was made from. `terms` is a Schedule, and `summary` a Summary, as text."""

    contract: str
    month: str
    number: int
    issued: int
    start: int
    stop: int
    terms: str
    summary: str


class StoredStatement(NamedTuple):
    """A signed statement. `number` is 1 for a month's first, and counts its amendments."""

    contract: str
    month: str
    number: int
    issued: int
    text: str


_STORED = select(*(statements.c[name] for name in StoredStatement._fields))


def add_statement(connection: Connection, closing: Closing, text: str, sums: str) -> None:
    connection.execute(insert(statements).values(text=text, sums=sums, **closing._asdict()))


def signed_statements(connection: Connection, contract: str) -> list[str]:
    """In the order of their issue, with those that were replaced."""
    query = select(statements.c.text).where(statements.c.contract == contract)
    return list(connection.scalars(query.order_by(statements.c.id)))


def latest_closings(
    connection: Connection, names: Collection[str] | None, months: Collection[str] | None
) -> dict[str, dict[str, Closing]]:
    """By contract and month. None stands for all."""
    query = select(*(statements.c[name] for name in Closing._fields))
    query = query.where(of_contracts(statements, names))
    if months is not None:
        query = query.where(statements.c.month.in_(months))
    found: dict[str, dict[str, Closing]] = defaultdict(dict)
    for closing in map(Closing._make, connection.execute(query).all()):
        closed = found[closing.contract]
        if closing.month not in closed or closed[closing.month].number < closing.number:
            closed[closing.month] = closing
    return dict(found)


def latest_summaries(
    connection: Connection, month: str, names: Collection[str] | None
) -> dict[str, tuple[int, str]]:
    """By contract, the number and the summary of the month's latest statement."""
    query = select(statements.c.contract, statements.c.number, statements.c.summary)
    query = query.where(statements.c.month == month, of_contracts(statements, names))
    rows = connection.execute(query.order_by(statements.c.id)).all()
    return {contract: (number, summary) for contract, number, summary in rows}


def find_statement(
    connection: Connection, contract: str, month: str, number: int | None = None
) -> StoredStatement | None:
    """Without a number, the month's latest."""
    query = _STORED.where(statements.c.contract == contract, statements.c.month == month)
    if number is not None:
        query = query.where(statements.c.number == number)
    row = connection.execute(query.order_by(statements.c.number.desc()).limit(1)).first()
    return StoredStatement(*row) if row else None


def statements_of(connection: Connection, contract: str) -> list[StoredStatement]:
    """By month and number, with those that were replaced."""
    query = _STORED.where(statements.c.contract == contract)
    rows = connection.execute(query.order_by(statements.c.month, statements.c.number))
    return list(map(StoredStatement._make, rows))


def sums_of(connection: Connection, stored: StoredStatement) -> str:
    query = select(statements.c.sums).filter_by(
        contract=stored.contract, month=stored.month, number=stored.number
    )
    return str(connection.execute(query).scalar_one())


def statements_after(
    connection: Connection, position: int, count: int, *, contract: str | None, month: str | None
) -> list[tuple[int, StoredStatement]]:
    """In the order of their issue, each with its position."""
    query = _STORED.add_columns(statements.c.id).where(statements.c.id > position)
    for column, value in ((statements.c.contract, contract), (statements.c.month, month)):
        if value is not None:
            query = query.where(column == value)
    rows = connection.execute(query.order_by(statements.c.id).limit(count))
    return [(row[-1], StoredStatement(*row[:-1])) for row in rows]
