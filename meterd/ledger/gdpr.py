"""The GDPR register of an application's processing activities.

A record is a JSON object that can be replaced or deleted. Each change also adds an entry to the
application's chain, in the same transaction, so the history stays. An entry refers to a record by
its correlation key.
"""

import json
import uuid
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from meterd.base.text import printable
from meterd.db.schema import activities
from meterd.ledger.applications import Application, is_id
from meterd.ledger.chain import append, lock_chain
from meterd.ledger.context import Ledger
from meterd.ledger.entry import (
    CORRELATION_KEY,
    MAX_KEY_CHARACTERS,
    Draft,
    Entry,
    EntryType,
    within_limits,
)
from meterd.ledger.errors import InvalidInput, KeyInUse, RecordNotFound
from meterd.ledger.values import JsonNumber, as_object, as_text, dump, one_of

Record = dict[str, Any]

_VERSION = 1
_KEY, _ROLE = "auditTrailCorrelationKey", "organizationRole"
_ROLES = ("CONTROLLER", "PROCESSOR")


def list_records(ledger: Ledger, chain: str, *, role: str = "", tags: str = "") -> list[Record]:
    """A record without a role is a controller's. `tags` has commas, and any one may match."""
    query = select(activities.c.record).where(activities.c.application == chain)
    with ledger.database.reading() as connection:
        records = list(map(_parse, connection.scalars(query)))
    if role:
        one_of(role, "role", _ROLES)
        records = [record for record in records if (record.get(_ROLE) or _ROLES[0]) == role]
    if tags:
        records = [
            r for r in records if any(tag in (r.get("tags") or ()) for tag in tags.split(","))
        ]
    return sorted(records, key=lambda record: (record["created"], record["id"]))


def get_record(ledger: Ledger, chain: str, name: str) -> Record:
    with ledger.database.reading() as connection:
        return _required(connection, chain, name)


def save_record(ledger: Ledger, application: Application, body: object, *, address: str) -> str:
    """Keeps every field that it is given. With the id of a stored record, it replaces that."""
    chain, record = application.id, as_object(body, "the body")
    name = as_text(record.get("id"), "id").lower() or str(uuid.uuid4())
    key = as_text(record.get(_KEY), _KEY)
    if not is_id(name):
        raise InvalidInput(f'id is "{printable(name)}"; expected a UUID, or none for a new record')
    if len(key) > MAX_KEY_CHARACTERS:
        raise InvalidInput(f"{_KEY} has {len(key)} characters; the most is {MAX_KEY_CHARACTERS}")
    if not isinstance(record.get("tags") or [], list):
        raise InvalidInput("tags must be a JSON list")
    one_of(as_text(record.get(_ROLE), _ROLE) or _ROLES[0], _ROLE, _ROLES)
    now = local_time(ledger.clock.now())
    with ledger.database.writing() as connection:
        lock_chain(connection, chain)
        if (holder := _holders(connection, chain, [key]).get(key)) and holder["id"] != name:
            raise KeyInUse(f'{_KEY} "{printable(key)}" belongs to the record {holder["id"]}')
        created = (_find(connection, chain, name) or {}).get("created", now)
        record |= {"id": name, "organizationId": application.organization}
        record |= {"created": created, "updated": now}
        change = within_limits(_change(address, "GDPR_RECORD_SAVE", record))
        append(ledger, connection, chain, [change])
        _remove(connection, chain, name)
        row = {"application": chain, "id": name, "correlation_key": key or None}
        connection.execute(insert(activities), row | {"version": _VERSION, "record": dump(record)})
    return name


def delete_record(ledger: Ledger, chain: str, name: str, *, address: str) -> Record:
    with ledger.database.writing() as connection:
        lock_chain(connection, chain)
        record: Record = _required(connection, chain, name) | {"deleted": True}
        append(ledger, connection, chain, [_change(address, "GDPR_RECORD_DELETE", record)])
        _remove(connection, chain, record["id"])
    return record


def activities_of(connection: Connection, chain: str, found: Iterable[Entry]) -> dict[str, Record]:
    """By the id of each entry whose correlation key is in the register."""
    keys = {e.id: key for e in found if (key := e.draft.parameters.get(CORRELATION_KEY))}
    records = _holders(connection, chain, keys.values()) if keys else {}
    return {entry: records[key] for entry, key in keys.items() if key in records}


def local_time(moment: float) -> str:
    """In UTC, without saying so: LogSentinel's clients read it as a LocalDateTime."""
    return datetime.fromtimestamp(moment, UTC).replace(tzinfo=None).isoformat("T", "milliseconds")


def _change(address: str, action: str, record: Record) -> Draft:
    return Draft(
        action=action,
        entity_type="GDPR_RECORD",
        entity_id=record["id"],
        details=as_text(record, "the body"),
        entry_type=EntryType.SYSTEM_EVENT.value,
        address=address,
    )


def _remove(connection: Connection, chain: str, name: str) -> None:
    query = delete(activities).where(activities.c.application == chain, activities.c.id == name)
    connection.execute(query)


def _holders(connection: Connection, chain: str, keys: Iterable[str]) -> dict[str, Record]:
    key = activities.c.correlation_key
    query = select(key, activities.c.record).where(activities.c.application == chain)
    return {row[0]: _parse(row[1]) for row in connection.execute(query.where(key.in_(set(keys))))}


def _required(connection: Connection, chain: str, name: str) -> Record:
    name = name.lower()
    if (record := _find(connection, chain, name)) is None:
        raise RecordNotFound(f'the register has no record "{printable(name)}"')
    return record


def _find(connection: Connection, chain: str, name: str) -> Record | None:
    query = select(activities.c.record).where(activities.c.application == chain)
    text = connection.scalar(query.where(activities.c.id == name))
    return None if text is None else _parse(text)


def _parse(text: str) -> Record:
    record: Record = json.loads(text, parse_float=JsonNumber)
    return record
