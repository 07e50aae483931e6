"""Contracts, and the keys that may act for them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date

from sqlalchemy import ColumnElement, Connection, Table, delete, select, true, update

from meterd.base.text import printable
from meterd.db.billing_schema import archived_contracts
from meterd.db.database import upsert
from meterd.db.schema import contract_keys, contracts
from meterd.errors import ConfigError
from meterd.formats.keys import PublicKey
from meterd.formats.line import is_contract_id
from meterd.receiver.store.months import note_change

_CONTRACTS = (
    select(contracts, archived_contracts.c.archived)
    .select_from(contracts.outerjoin(archived_contracts))
    .order_by(contracts.c.id)
)


@dataclass(frozen=True)
class Contract:
    """A licensee's contract. `online_password` is a hash.

    `limit` is the one from before any dated change. `billing.accounts` has the terms of each day.
    """

    id: str
    created: int
    limit: int | None
    expires: date | None
    online_password: str | None
    archived: int | None = None


@dataclass(frozen=True)
class ContractKey:
    """A key that may act for a contract.

    A relay's key may carry the contract's lines, but signs none. A revoked key may make no call,
    but its lines for slots before `revoked` still count.
    """

    key: PublicKey
    relay: bool
    added: int
    revoked: int | None


def add_contract(connection: Connection, contract: str, *, now: float) -> bool:
    """False if it was there already."""
    if not is_contract_id(contract):
        raise ConfigError(
            f'"{printable(contract)}" is no contract id; '
            'expected 1 to 128 printable ASCII characters, without "|"'
        )
    statement = upsert(connection, contracts).values(id=contract, created=int(now))
    added = statement.on_conflict_do_nothing().returning(contracts.c.id)
    return connection.scalar(added) is not None


def change_contract(connection: Connection, contract: str, **columns: object) -> None:
    connection.execute(update(contracts).where(contracts.c.id == contract).values(**columns))
    if columns.keys() & {"session_limit", "expires"}:
        note_change(connection, contract)


def set_archived(connection: Connection, contract: str, since: float | None) -> None:
    """None brings it back."""
    if since is None:
        connection.execute(delete(archived_contracts).filter_by(contract=contract))
    else:
        new = upsert(connection, archived_contracts).values(contract=contract, archived=int(since))
        connection.execute(new.on_conflict_do_nothing())


def list_contracts(connection: Connection, only: str | None = None) -> list[Contract]:
    return contracts_named(connection, None if only is None else [only])


def contracts_named(connection: Connection, names: Collection[str] | None) -> list[Contract]:
    """In the order of their ids. None stands for every contract."""
    query = _CONTRACTS if names is None else _CONTRACTS.where(contracts.c.id.in_(names))
    return [
        Contract(name, created, limit, date.fromisoformat(last) if last else None, *rest)
        for name, created, limit, last, *rest in connection.execute(query).all()
    ]


def archived_by_name(connection: Connection, names: Collection[str] | None) -> dict[str, bool]:
    """Each of these contracts in the order of their ids, and whether it is archived."""
    query = _CONTRACTS.with_only_columns(contracts.c.id, archived_contracts.c.archived)
    if names is not None:
        query = query.where(contracts.c.id.in_(names))
    return {name: since is not None for name, since in connection.execute(query).all()}


def current_contracts_after(
    connection: Connection, after: str, count: int, *, only: str | None = None
) -> list[str]:
    """The next ids of contracts that are not archived."""
    query = _CONTRACTS.where(contracts.c.id > after, archived_contracts.c.archived.is_(None))
    if only is not None:
        query = query.where(contracts.c.id == only)
    return list(connection.scalars(query.limit(count)))


def of_contracts(table: Table, names: Collection[str] | None) -> ColumnElement[bool]:
    """The condition for a table's rows of these contracts. None stands for every contract."""
    return true() if names is None else table.c.contract.in_(names)


def find_contract(connection: Connection, contract: str) -> Contract | None:
    found = list_contracts(connection, contract) if is_contract_id(contract) else []
    return found[0] if found else None


def require_contract(connection: Connection, contract: str) -> Contract:
    if found := find_contract(connection, contract):
        return found
    raise ConfigError(
        f'there is no contract "{printable(contract)}"; add it with: meterd receiver add-contract'
    )


def lock_contracts(connection: Connection, names: Iterable[str]) -> None:
    """Until the transaction ends, no other receiver changes these contracts' lines."""
    query = select(contracts.c.id).where(contracts.c.id.in_(list(names))).order_by(contracts.c.id)
    connection.execute(query.with_for_update(key_share=True))


def add_key(
    connection: Connection, contract: str, key: PublicKey, *, now: float, relay: bool = False
) -> bool:
    """False if the contract has that key already. A revoked key stays revoked."""
    statement = upsert(connection, contract_keys).values(
        contract=contract, fingerprint=key.fingerprint, der=key.der, relay=relay, added=int(now)
    )
    added = statement.on_conflict_do_nothing().returning(contract_keys.c.fingerprint)
    return connection.scalar(added) is not None


def revoke_key(connection: Connection, contract: str, fingerprint: str, *, since: float) -> None:
    connection.execute(
        update(contract_keys)
        .where(contract_keys.c.contract == contract, contract_keys.c.fingerprint == fingerprint)
        .values(revoked=int(since))
    )


def keys_of(connection: Connection, contract: str) -> list[ContractKey]:
    query = select(contract_keys).where(contract_keys.c.contract == contract)
    return [
        ContractKey(PublicKey(row.der), row.relay, row.added, row.revoked)
        for row in connection.execute(query.order_by(contract_keys.c.added))
    ]


def contracts_of(connection: Connection, fingerprint: str) -> list[str]:
    """The contracts for which a key may make calls."""
    return list(
        connection.scalars(
            select(contract_keys.c.contract).where(
                contract_keys.c.fingerprint == fingerprint, contract_keys.c.revoked.is_(None)
            )
        )
    )
