"""The GDPR register of an application's processing activities. Its chain records every change."""

import json
import uuid
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from meterd.base.text import printable
from meterd.db.schema import activities
from meterd.receiver.ledger.applications import is_id
from meterd.receiver.ledger.chain import append, lock_chain
from meterd.receiver.ledger.drafts import LONGEST_KEY, within_limits
from meterd.receiver.ledger.entry import CORRELATION_KEY, Draft, Entry, EntryType
from meterd.receiver.ledger.incoming import Decimal, Incoming, as_object, as_text, dump, one_of
from meterd.receiver.refusal import Refusal

Record = dict[str, Any]

_VERSION = 1
_KEY, _ROLE = "auditTrailCorrelationKey", "organizationRole"
_ROLES = ("CONTROLLER", "PROCESSOR")


def list_records(request: Incoming) -> list[Record]:
    """A record without a role is a controller's."""
    query = select(activities.c.record).where(activities.c.application == request.application.id)
    with request.service.database.reading() as connection:
        records = list(map(_parse, connection.scalars(query)))
    if role := request.query.get("role"):
        one_of(role, "role", _ROLES)
        records = [record for record in records if (record.get(_ROLE) or _ROLES[0]) == role]
    if tags := request.query.get("filterTags"):
        records = [
            r for r in records if any(tag in (r.get("tags") or ()) for tag in tags.split(","))
        ]
    return sorted(records, key=lambda record: (record["created"], record["id"]))


def get_record(request: Incoming) -> Record:
    with request.service.database.reading() as connection:
        return _required(connection, request)


def save_record(request: Incoming) -> str:
    """Keeps every field that it is given. With the id of a stored record, it replaces that."""
    service, chain = request.service, request.application.id
    record = as_object(request.json(), "the body")
    name = as_text(record.get("id"), "id").lower() or str(uuid.uuid4())
    key = as_text(record.get(_KEY), _KEY)
    if not is_id(name):
        raise Refusal(400, f'id is "{printable(name)}"; expected a UUID, or none for a new record')
    if len(key) > LONGEST_KEY:
        raise Refusal(400, f"{_KEY} has {len(key)} characters; the most is {LONGEST_KEY}")
    if not isinstance(record.get("tags") or [], list):
        raise Refusal(400, "tags must be a JSON list")
    one_of(as_text(record.get(_ROLE), _ROLE) or _ROLES[0], _ROLE, _ROLES)
    now = local_time(service.clock.now())
    with service.database.writing() as connection:
        lock_chain(connection, chain)
        if (holder := _holders(connection, chain, [key]).get(key)) and holder["id"] != name:
            raise Refusal(409, f'{_KEY} "{printable(key)}" belongs to the record {holder["id"]}')
        created = (_find(connection, chain, name) or {}).get("created", now)
        record |= {"id": name, "organizationId": request.application.organization}
        record |= {"created": created, "updated": now}
        change = within_limits(_change(request, "GDPR_RECORD_SAVE", record))
        append(service, connection, chain, [change])
        _remove(connection, chain, name)
        row = {"application": chain, "id": name, "correlation_key": key or None}
        connection.execute(insert(activities), row | {"version": _VERSION, "record": dump(record)})
    return name


def delete_record(request: Incoming) -> Record:
    service, chain = request.service, request.application.id
    with service.database.writing() as connection:
        lock_chain(connection, chain)
        record: Record = _required(connection, request) | {"deleted": True}
        append(service, connection, chain, [_change(request, "GDPR_RECORD_DELETE", record)])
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


def _change(request: Incoming, action: str, record: Record) -> Draft:
    return Draft(
        action=action,
        entity_type="GDPR_RECORD",
        entity_id=record["id"],
        details=as_text(record, "the body"),
        entry_type=EntryType.SYSTEM_EVENT.value,
        address=request.address,
    )


def _remove(connection: Connection, chain: str, name: str) -> None:
    query = delete(activities).where(activities.c.application == chain, activities.c.id == name)
    connection.execute(query)


def _holders(connection: Connection, chain: str, keys: Iterable[str]) -> dict[str, Record]:
    key = activities.c.correlation_key
    query = select(key, activities.c.record).where(activities.c.application == chain)
    return {row[0]: _parse(row[1]) for row in connection.execute(query.where(key.in_(set(keys))))}


def _required(connection: Connection, request: Incoming) -> Record:
    name = request.needed("id").lower()
    if (record := _find(connection, request.application.id, name)) is None:
        raise Refusal(404, f'the register has no record "{printable(name)}"')
    return record


def _find(connection: Connection, chain: str, name: str) -> Record | None:
    query = select(activities.c.record).where(activities.c.application == chain)
    text = connection.scalar(query.where(activities.c.id == name))
    return None if text is None else _parse(text)


def _parse(text: str) -> Record:
    record: Record = json.loads(text, parse_float=Decimal)
    return record
