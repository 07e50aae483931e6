"""Recomputes every hash and seal from the rows, and says where they no longer fit.

Each row is checked against the stored row before it. So a fault is reported at the entry where it
is, and the entries after it can still be verified. The chain's head must fit the last row, which
shows whether entries were cut off the end.
"""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum

from sqlalchemy import Connection, func, select, union

from meterd.db.schema import entries, heads
from meterd.ledger.applications import all_applications, chain_names
from meterd.ledger.chain import Columns, entry_of, sealed_columns
from meterd.ledger.context import Ledger
from meterd.ledger.entry import Entry, chained_hash, hashable_content
from meterd.ledger.seal import Sealer

_ROWS_AT_ONCE = 200
_ORIGIN: Columns = {"number": 0, "position": 0, "id": "", "hash": "", "seal": ""}


class Cause(StrEnum):
    """What is wrong with an entry or a chain."""

    MISSING = "missing"
    MOVED = "out of order"
    ALTERED = "altered: the hash does not fit"
    UNSEALED = "altered: the hash fits, but the seal does not"
    HEAD = "the head does not fit: it was altered, or later entries were cut off"
    STRAY = "rows were added outside the chain's order"
    APPLICATION = "the application's credentials or key were altered or removed"
    ROLLED_BACK = "no longer the entry that an earlier verification saw"


@dataclass(frozen=True)
class Checkpoint:
    """The position and hash of a chain's last entry at some time."""

    position: int
    hash: str


@dataclass(frozen=True)
class Fault:
    """One problem in a chain, from position `first` to `last`.

    Both are 0 if it concerns no entry. `entry` is the id of the first, or its hash if only that is
    known.
    """

    cause: Cause
    first: int = 0
    last: int = 0
    entry: str = ""

    def __str__(self) -> str:
        if not self.first:
            return self.cause
        one = self.first == self.last
        place = f"entry {self.first}" if one else f"entries {self.first} to {self.last}"
        return f"{place}{f' ({self.entry})' if self.entry else ''}: {self.cause}"


@dataclass(frozen=True)
class ChainReport:
    """The result of verifying one chain. `verify-ledger --json` prints its fields by name."""

    chain: str
    name: str
    entries: int
    end: Checkpoint
    faults: list[Fault]
    accepted: list[Fault] = field(default_factory=list)


class Stopped(Exception):
    """The end of a verification that was cut short, because the receiver is shutting down."""


def verify_all(
    ledger: Ledger, seen: Mapping[str, Checkpoint], stop: threading.Event | None = None
) -> list[ChainReport]:
    """Blocks. Writers may go on meanwhile. `seen` is where each chain is known to have been."""
    sealer, reports = ledger.sealer, []
    with ledger.reading() as connection:
        # An application is made before its chain, so it must be read after it.
        used = set(connection.scalars(union(select(heads.c.chain), select(entries.c.chain))))
        names = chain_names(connection)
        forged = {app.id for app, genuine in all_applications(connection, sealer) if not genuine}
    for chain in [*names, *sorted(used.union(seen).difference(names), key=str)]:
        report = _verify(ledger, sealer, chain, seen.get(chain), stop or threading.Event())
        if chain in forged or chain not in names:
            report.faults.append(Fault(Cause.APPLICATION))
        reports.append(replace(report, chain=str(chain), name=str(names.get(chain, chain))))
    return reports


def look_up(ledger: Ledger, chain: str, digest: str) -> tuple[Entry | None, Cause | None]:
    """The entry that has this hash, and what is wrong with it. Blocks."""
    if not (digest.isascii() and digest.isprintable()):
        return None, None
    in_chain = select(entries).where(entries.c.chain == chain)
    with ledger.reading() as connection:
        row = connection.execute(in_chain.where(entries.c.hash == digest)).mappings().first()
        if row is None:
            return None, None
        entry = entry_of(row)
        query = in_chain.where(entries.c.position == max(entry.position, 0) - 1)
        before = _ORIGIN if entry.position == 1 else connection.execute(query).mappings().first()
    if before is None:
        return entry, Cause.MISSING
    return entry, _check(ledger.sealer, before, row)


def _verify(
    ledger: Ledger, sealer: Sealer, chain: str, seen: Checkpoint | None, stop: threading.Event
) -> ChainReport:
    with ledger.reading() as connection:
        extent = _extent(connection, chain)
    faults: list[Fault] = []
    before, count = _ORIGIN, 0
    for row in _rows(ledger, chain, extent["highest"], stop):
        position, count = row["position"], count + 1
        if position > before["position"] + 1:
            _add(faults, Fault(Cause.MISSING, before["position"] + 1, position - 1))
        elif cause := _check(sealer, before, row):
            _add(faults, Fault(cause, position, position, str(row["id"])))
        if seen and (position, row["hash"]) == (seen.position, seen.hash):
            seen = None
        before = row
    end = before["position"]
    head = extent["position"] or 0, *(extent[name] or "" for name in ("entry", "hash", "link"))
    if isinstance(head[0], int) and head[0] > end:
        _add(faults, Fault(Cause.MISSING, end + 1, head[0]))
    elif head != (end, before["id"], before["hash"], sealer.link(before["seal"])):
        faults.append(Fault(Cause.HEAD, end, end, str(before["id"])))
    if count < extent["count"]:
        faults.append(Fault(Cause.STRAY))
    if seen and seen.position:
        faults.append(Fault(Cause.ROLLED_BACK, seen.position, seen.position, seen.hash))
    return ChainReport(chain, chain, count, Checkpoint(end, str(before["hash"])), faults)


def _extent(connection: Connection, chain: str) -> Columns:
    """In one statement, so that the head and the rows are those of one moment."""
    highest = func.coalesce(func.max(entries.c.position), 0).label("highest")
    rows = select(func.count().label("count"), highest).where(entries.c.chain == chain).subquery()
    query = select(rows, heads).select_from(rows.outerjoin(heads, heads.c.chain == chain))
    return connection.execute(query).mappings().one()


def _rows(ledger: Ledger, chain: str, last: int, stop: threading.Event) -> Iterator[Columns]:
    """In short transactions, as a long one would keep the database from tidying up."""
    position, after = entries.c.position, 0
    query = select(entries).where(entries.c.chain == chain, position <= last).order_by(position)
    while not stop.is_set():
        with ledger.reading() as connection:
            rows = (
                connection.execute(query.where(position > after).limit(_ROWS_AT_ONCE))
                .mappings()
                .all()
            )
        yield from (row for row in rows if isinstance(row["position"], int))
        if len(rows) < _ROWS_AT_ONCE:
            return
        after = rows[-1]["position"]
    raise Stopped


def _check(sealer: Sealer, before: Columns, row: Columns) -> Cause | None:
    if row["previous"] != before["id"] or row["number"] <= before["number"]:
        return Cause.MOVED
    entry = entry_of(row)
    content = hashable_content(entry.draft, str(entry.chain), entry.time)
    if row["hash"] != chained_hash(content, str(before["hash"])):
        return Cause.ALTERED
    if row["seal"] != sealer.entry(sealer.link(before["seal"]), sealed_columns(row)):
        return Cause.UNSEALED
    return None


def _add(faults: list[Fault], fault: Fault) -> None:
    if faults and (faults[-1].cause, faults[-1].last) == (fault.cause, fault.first - 1):
        faults[-1] = replace(faults[-1], last=fault.last)
    else:
        faults.append(fault)
