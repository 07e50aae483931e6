"""The changes made to each contract's terms. `billing.schedule` says what they add up to."""

import json
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, insert, select

from meterd.db.billing_schema import term_changes
from meterd.receiver.store.contracts import change_contract, lock_contracts, of_contracts
from meterd.receiver.store.months import note_change, note_new_zone


class Term(StrEnum):
    """A term of a contract. `slot` is in seconds, and `expires` is a day in ISO form."""

    LIMIT = "limit"
    TIMEZONE = "timezone"
    SLOT = "slot"
    EXPIRES = "expires"


@dataclass(frozen=True)
class Change:
    """A new value for a term, from the day `since`, or else for every month that is not closed."""

    id: int
    term: Term
    since: date | None
    value: Any


def change_term(
    connection: Connection, contract: str, term: Term, value: object, *, since: date | None = None
) -> None:
    lock_contracts(connection, [contract])
    day = since and since.isoformat()
    connection.execute(
        insert(term_changes).values(
            contract=contract, term=term, since=day, value=json.dumps(value)
        )
    )
    if term is Term.EXPIRES:
        change_contract(connection, contract, expires=value)
    elif term is Term.LIMIT and since is None:
        change_contract(connection, contract, session_limit=value)
    elif term is Term.TIMEZONE:
        note_new_zone(connection, contract)
    note_change(connection, contract)


def changes_of(connection: Connection, names: Collection[str] | None) -> dict[str, list[Change]]:
    """By contract, in the order in which they were made. None stands for every contract."""
    query = select(term_changes).where(of_contracts(term_changes, names))
    found = defaultdict(list)
    rows = connection.execute(query.order_by(term_changes.c.id)).all()
    for number, contract, term, since, value in rows:
        day = date.fromisoformat(since) if since else None
        found[contract].append(Change(number, Term(term), day, json.loads(value)))
    return dict(found)
