"""The statements that this receiver has signed. One is only ever added, never changed."""

from sqlalchemy import Connection, select

from meterd.db.billing_schema import statements


def signed_statements(connection: Connection, contract: str) -> list[str]:
    """In the order of their issue, with those that were replaced."""
    query = select(statements.c.text).where(statements.c.contract == contract)
    return list(connection.scalars(query.order_by(statements.c.id)))
