"""The stored lines and coverage records.

A line is identified by its stream and its counter. Storing it again changes nothing. A line with a
known counter but other content is a conflict, and both are kept. Each stream's row lists the
counters that it holds, so a sync does not have to read the lines.

Records are stored and moved just as lines are, in streams of their own type. Only the functions
that read for the figures or for an export tell the two apart.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    bindparam,
    insert,
    literal_column,
    select,
    update,
)

from meterd.db.database import insert_many
from meterd.db.schema import lines, streams
from meterd.formats.coverage import (
    COVERAGE,
    MAX_RECORD_SECONDS,
    LineOrRecord,
    Record,
    parse_line_or_record,
    parse_record,
)
from meterd.formats.line import Line, Stream, parse_line
from meterd.formats.messages import Holdings, Origin, Summary, holdings_digest
from meterd.formats.rangeset import RangeSet
from meterd.receiver.store.contracts import lock_contracts
from meterd.receiver.store.months import note_lines

_DAY_SECONDS = 86400

_OF_RECORDS = streams.c.type == COVERAGE
_STREAM = select(streams).where(
    *(streams.c[part] == bindparam(part) for part in ("contract", "instance", "type"))
)
_RANGE = (
    select(lines.c.counter, lines.c.text)
    .where(
        lines.c.stream == bindparam("stream"),
        lines.c.counter.between(bindparam("low"), bindparam("high")),
    )
    .order_by(lines.c.counter, lines.c.variant)
)
_OF_STREAM = lines.c.stream == bindparam("stream")
_TEXTS = select(lines.c.text).where(_OF_STREAM).execution_options(yield_per=5000)
_STAMPED = _TEXTS.where(lines.c.stamp.between(bindparam("low"), bindparam("high")))
# The 0 is no parameter, so that the database can see that the partial index serves.
_IN_CONFLICT = _TEXTS.where(
    lines.c.counter.in_(
        select(lines.c.counter)
        .where(_OF_STREAM, lines.c.variant > literal_column("0"))
        .correlate(None)
    )
)


class VerifiedLine(NamedTuple):
    """A line or a record, and the fingerprint of the key that signed it."""

    line: LineOrRecord
    signer: str


@dataclass
class LineCounts:
    """How many of the offered lines were new or repeated. `new` includes the `conflicts`."""

    new: int = 0
    repeated: int = 0
    conflicts: int = 0


def add_lines(
    connection: Connection, verified: Iterable[VerifiedLine], counts: LineCounts | None = None
) -> LineCounts:
    """With `counts`, it adds to those and returns them."""
    by_stream: dict[Stream, list[VerifiedLine]] = defaultdict(list)
    for name, run in groupby(verified, attrgetter("line.contract", "line.instance", "line.type")):
        by_stream[Stream(*name)] += run
    lock_contracts(connection, {stream.contract for stream in by_stream})
    stored = counts or LineCounts()
    changed: dict[str, list[int]] = defaultdict(list)
    for stream, items in by_stream.items():
        row = _find_stream(connection, stream) or _add_stream(connection, items[0])
        changed[stream.contract] += _add_to_stream(connection, row, [x.line for x in items], stored)
    for contract, stamps in changed.items():
        note_lines(connection, contract, stamps)
    return stored


def holdings(connection: Connection, contract: str, origin: Origin | None = None) -> Holdings:
    query = select(streams).where(streams.c.contract == contract)
    if origin and origin.mac is not None:
        query = query.where(streams.c.mac == origin.mac)
    return {
        Stream(row.contract, row.instance, row.type): RangeSet.parse(row.counters)
        for row in connection.execute(query)
        if origin is None or origin.keys is None or row.signer in origin.keys
    }


def holds_the_same(connection: Connection, contracts: Sequence[str], summary: Summary) -> bool:
    """Whether the streams from the summary's keys, or those with its MAC too, have its digest."""
    columns = (streams.c[name] for name in ("contract", "instance", "type", "counters"))
    query = select(*columns, streams.c.mac, streams.c.signer)
    keys = None if summary.origin.keys is None else set(summary.origin.keys)
    rows = connection.execute(query.where(streams.c.contract.in_(contracts))).all()
    signed = [row for row in rows if keys is None or row[5] in keys]
    return summary.digest == holdings_digest(row[:4] for row in signed) or (
        summary.digest == holdings_digest(row[:4] for row in signed if row[4] == summary.origin.mac)
    )


def read_lines(connection: Connection, wanted: Holdings) -> Iterator[str]:
    for stream, counters in wanted.items():
        if row := _find_stream(connection, stream):
            held = counters & RangeSet.parse(row.counters)
            yield from (text for _, text in _texts(connection, row.id, held))


def all_lines(connection: Connection, contract: str) -> Iterator[str]:
    """Stream by stream from the oldest, each in the order of its counters. No records."""
    return _all(connection, streams.c.contract == contract, ~_OF_RECORDS)


def all_records(connection: Connection, contract: str) -> Iterator[str]:
    return _all(connection, streams.c.contract == contract, _OF_RECORDS)


def lines_stamped(connection: Connection, contract: str, stamps: range) -> Iterator[Line]:
    """With every line of their streams that is in a conflict. A line may come twice."""
    query = select(streams.c.id).where(*_reaching(contract, stamps), ~_OF_RECORDS)
    for stream in connection.scalars(query).all():
        values = {"stream": stream, "low": stamps.start, "high": stamps.stop - 1}
        for texts in (_STAMPED, _IN_CONFLICT):
            for portion in connection.scalars(texts, values).partitions():
                yield from map(parse_line, portion)


def records_stamped(connection: Connection, contract: str, stamps: range) -> Iterator[Record]:
    """Every record that covers one of these seconds, on either side of a conflict."""
    query = (
        select(lines.c.text)
        .join(streams, streams.c.id == lines.c.stream)
        .where(*_reaching(contract, stamps), _OF_RECORDS)
        .where(lines.c.stamp.between(stamps.start - MAX_RECORD_SECONDS, stamps.stop - 1))
    )
    for record in map(parse_record, connection.scalars(query).all()):
        if record.coverage.end > stamps.start:
            yield record


def _reaching(contract: str, stamps: range) -> Iterator[ColumnElement[bool]]:
    yield streams.c.contract == contract
    yield streams.c.last_stamp >= stamps.start
    yield streams.c.first_stamp < stamps.stop


def _all(connection: Connection, *which: ColumnElement[bool]) -> Iterator[str]:
    query = select(streams.c.id).where(*which).order_by(streams.c.first_stamp, streams.c.id)
    for stream in connection.scalars(query).all():
        ordered = _TEXTS.order_by(lines.c.counter, lines.c.variant)
        yield from connection.scalars(ordered, {"stream": stream})


def _find_stream(connection: Connection, stream: Stream) -> Row[Any] | None:
    return connection.execute(_STREAM, stream._asdict()).first()


def _add_stream(connection: Connection, first: VerifiedLine) -> Row[Any]:
    line = first.line
    values = {"mac": line.mac, "signer": first.signer, "counters": "", **line.stream._asdict()}
    stamps = {"first_stamp": line.stamp, "last_stamp": line.stamp}
    return connection.execute(insert(streams).returning(streams), values | stamps).one()


def _texts(connection: Connection, stream: int, counters: RangeSet) -> Iterator[tuple[int, str]]:
    for low, high in counters.ranges:
        for row in connection.execute(_RANGE, {"stream": stream, "low": low, "high": high}).all():
            yield row.counter, row.text


def _add_to_stream(
    connection: Connection, stream: Row[Any], offered: Sequence[LineOrRecord], stored: LineCounts
) -> list[int]:
    """Returns the stamps of the new lines, and of those with which they conflict."""
    held, counters = RangeSet.parse(stream.counters), RangeSet.of(x.counter for x in offered)
    known: dict[int, list[str]] = defaultdict(list)
    for counter, text in _texts(connection, stream.id, counters & held):
        known[counter].append(text)

    rows, stamps, number = [], [], stream.id
    for line in offered:
        if rivals := known[line.counter]:
            if any(text.rpartition("|")[0] == line.content for text in rivals):
                stored.repeated += 1
                continue
            stored.conflicts += 1
            stamps += [at for text in rivals for at in _stamps(parse_line_or_record(text))]
        rows.append((number, line.counter, len(rivals), line.stamp, line.text))
        stamps += _stamps(line)
        rivals.append(line.text)
    if rows:
        stored.new += len(rows)
        insert_many(connection, lines.name, lines.c.keys(), rows)
        connection.execute(
            update(streams).where(streams.c.id == number),
            {
                "counters": str(held | counters),
                "first_stamp": min(stream.first_stamp, *stamps),
                "last_stamp": max(stream.last_stamp, *stamps),
            },
        )
    return stamps


def _stamps(line: LineOrRecord) -> Sequence[int]:
    """A line's stamp. For a record, its first and last second, and one in each day between."""
    if isinstance(line, Record):
        return *range(line.stamp, line.coverage.end, _DAY_SECONDS), line.coverage.end - 1
    return (line.stamp,)
