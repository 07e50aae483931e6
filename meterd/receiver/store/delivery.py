"""The statements that a contract's sites are given: this receiver's own, and its upstream's."""

from sqlalchemy import Connection, func, select

from meterd.db import schema
from meterd.db.database import upsert
from meterd.formats.messages import statement_id
from meterd.receiver.store.contracts import lock_contracts
from meterd.receiver.store.statements import signed_statements

_RELAYED = schema.relayed_statements


def statements_for(connection: Connection, contract: str) -> list[str]:
    """Their signed texts, the oldest first. One that was amended is still among them."""
    return signed_statements(connection, contract) + relayed_statements(connection, contract)


def relayed_statements(connection: Connection, contract: str) -> list[str]:
    query = select(_RELAYED.c.text).where(_RELAYED.c.contract == contract)
    return list(connection.scalars(query.order_by(_RELAYED.c.position)))


def add_relayed_statement(connection: Connection, contract: str, signed: str) -> None:
    lock_contracts(connection, [contract])
    held = connection.scalar(select(func.count()).where(_RELAYED.c.contract == contract))
    row = {"contract": contract, "id": statement_id(signed), "position": held, "text": signed}
    connection.execute(upsert(connection, _RELAYED).values(row).on_conflict_do_nothing())
