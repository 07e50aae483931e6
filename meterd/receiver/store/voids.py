"""The usage that the vendor has taken out of the figures. A void deletes no line."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

from sqlalchemy import Connection, insert, select, update

from meterd.db.billing_schema import voids
from meterd.db.schema import streams
from meterd.errors import ConfigError
from meterd.formats.terms import Void
from meterd.receiver.store.contracts import lock_contracts, of_contracts
from meterd.receiver.store.months import note_change


@dataclass(frozen=True)
class StoredVoid:
    """A void, and when it was made and undone. A key's void does not name its instances yet."""

    void: Void
    created: int
    undone: int | None


def add_void(connection: Connection, contract: str, void: Void, *, now: float) -> int:
    """Returns its number. A void that is in force for the same lines is refused."""
    lock_contracts(connection, [contract])
    for item in voids_of(connection, [contract]).get(contract, ()):
        if item.undone is None and replace(item.void, id=None, reason=void.reason) == void:
            raise ConfigError(f"void {item.void.id} of {contract} covers the same lines already")
    new = insert(voids).values(
        contract=contract,
        site=void.site,
        signer=void.key,
        start=void.start,
        stop=void.end,
        reason=void.reason,
        created=int(now),
    )
    note_change(connection, contract)
    return int(connection.execute(new.returning(voids.c.id)).scalar_one())


def undo_void(connection: Connection, contract: str, number: int, *, now: float) -> None:
    lock_contracts(connection, [contract])
    which = voids.c.contract == contract, voids.c.id == number, voids.c.undone.is_(None)
    if not connection.execute(update(voids).where(*which).values(undone=int(now))).rowcount:
        raise ConfigError(f"{contract} has no void {number} in force; see: meterd receiver voids")
    note_change(connection, contract)


def voids_of(connection: Connection, names: Collection[str] | None) -> dict[str, list[StoredVoid]]:
    """By contract, the oldest first, with those that were undone."""
    found = defaultdict(list)
    query = select(voids).where(of_contracts(voids, names)).order_by(voids.c.id)
    for row in connection.execute(query):
        void = Void(row.reason, row.site, row.signer, row.start, row.stop, id=row.id)
        found[row.contract].append(StoredVoid(void, row.created, row.undone))
    return dict(found)


def voids_in_force(connection: Connection, names: Collection[str] | None) -> dict[str, list[Void]]:
    return {
        contract: [item.void for item in stored if item.undone is None]
        for contract, stored in voids_of(connection, names).items()
    }


def with_instances(connection: Connection, contract: str, void: Void, stamps: range) -> Void:
    """A line does not name its key, so a key's void lists the instances that signed with it."""
    if void.key is None:
        return void
    query = select(streams.c.instance).where(
        streams.c.contract == contract,
        streams.c.signer == void.key,
        streams.c.last_stamp >= stamps.start,
        streams.c.first_stamp < stamps.stop,
    )
    return replace(void, instances=frozenset(connection.scalars(query)))
