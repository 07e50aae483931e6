"""Adds entries to a chain, and turns rows back into entries.

Each chain has a head: one row that names its last entry. A writer locks the head, computes the new
hashes and seals from it, and moves it, all in the caller's transaction. So several receivers can
write to one chain, and an entry is committed together with the change that it records.
"""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import fields
from operator import itemgetter
from typing import Any

from sqlalchemy import Connection, Text, bindparam, func, select, update

from meterd.db.database import insert_many, upsert
from meterd.db.schema import entries, heads
from meterd.ledger.context import Ledger
from meterd.ledger.entry import Draft, Entry, chained_hash, hashable_content
from meterd.ledger.fulltext import tokens_of

Columns = Mapping[Any, Any]

_VERSION = 1
# What the seal covers, in its order. Another list would need another version.
_SEALED = (
    *("version", "id", "chain", "position", "time", "previous"),
    *("actor_id", "actor_name", "roles", "action", "entity_type", "entity_id", "details"),
    *("entry_type", "parameters", "address", "signature", "signature_check"),
    *("challenge", "challenge_key", "challenge_check", "tokens", "hash"),
)
sealed_columns = itemgetter(*_SEALED)

_PLAIN = [field.name for field in fields(Draft) if field.name not in ("roles", "parameters")]
_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

_NAMED = bindparam("named", type_=Text)
_HIGHEST = select(func.max(entries.c.position)).where(entries.c.chain == _NAMED).scalar_subquery()
_LOCK_HEAD = select(heads, _HIGHEST.label("highest")).where(heads.c.chain == _NAMED)
_LOCK_HEAD = _LOCK_HEAD.with_for_update(of=heads)
_MOVE_HEAD = update(heads).where(heads.c.chain == _NAMED)


def append(ledger: Ledger, connection: Connection, chain: str, drafts: Sequence[Draft]) -> Entry:
    """Returns the last of them. Other writers of the chain wait until the transaction ends."""
    sealer, head = ledger.sealer, lock_chain(connection, chain)
    # A head that was tampered with must not stop the writing. Verification will tell.
    position = max([0, *(n for n in (head["position"], head["highest"]) if isinstance(n, int))])
    previous, digest, link = str(head["entry"]), str(head["hash"]), head["link"]
    time, rows = int(ledger.clock.now() * 1000), []
    for draft in drafts:
        position += 1
        digest = chained_hash(hashable_content(draft, chain, time), digest)
        entry = Entry(str(uuid.uuid4()), chain, position, time, previous, digest, draft)
        columns = sealed_columns(_columns_of(entry))
        seal = sealer.entry(link, columns)
        rows.append((*columns, seal))
        previous, link = entry.id, sealer.link(seal)
    insert_many(connection, entries.name, (*_SEALED, "seal"), rows)
    moved = {"position": position, "entry": previous, "hash": digest, "link": link}
    connection.execute(_MOVE_HEAD, {"named": chain, **moved})
    return entry


def lock_chain(connection: Connection, chain: str) -> Columns:
    """Returns its head, which it makes if there is none."""
    while (head := connection.execute(_LOCK_HEAD, {"named": chain}).mappings().first()) is None:
        empty = upsert(connection, heads).values(
            chain=chain, position=0, entry="", hash="", link=""
        )
        connection.execute(empty.on_conflict_do_nothing())
    return head


def entry_of(row: Columns) -> Entry:
    """Makes what it can of a damaged row, so that it can still be shown."""
    draft = Draft(
        roles=tuple(map(str, _parsed(row["roles"], list))),
        parameters={name: str(value) for name, value in _parsed(row["parameters"], dict).items()},
        **{name: str(row[name]) for name in _PLAIN},
    )
    position, time = (n if isinstance(n, int) else 0 for n in (row["position"], row["time"]))
    return Entry(
        str(row["id"]), row["chain"], position, time, str(row["previous"]), str(row["hash"]), draft
    )


def _parsed(text: str, kind: type) -> Any:
    try:
        value = json.loads(text)
    except (ValueError, TypeError, RecursionError):
        return kind()
    return value if isinstance(value, kind) else kind()


def _columns_of(entry: Entry) -> Columns:
    draft = entry.draft
    return {
        **vars(entry),
        **vars(draft),
        "version": _VERSION,
        "roles": _json(draft.roles),
        "parameters": _json(dict(draft.parameters)),
        "tokens": tokens_of(draft),
    }
