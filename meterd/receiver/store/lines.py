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
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    bindparam,
    func,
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
    parse_record,
)
from meterd.formats.line import Line, Stream, parse_line
from meterd.formats.messages import Holdings, Origin, Summary, holdings_digest
from meterd.formats.rangeset import RangeSet
from meterd.receiver.signers import Run
from meterd.receiver.store.contracts import lock_contracts
from meterd.receiver.store.months import note_lines

_DAY_SECONDS = 86400
_MAX_SUMMARY_KEYS = 1000  # Each is a parameter of a query.

_OF_RECORDS = streams.c.type == COVERAGE
_STREAM = select(streams).where(
    *(streams.c[part] == bindparam(part) for part in ("contract", "instance", "type"))
)
_ADD_STREAM = insert(streams).returning(streams.c.id)
_CHANGE_STREAM = update(streams).where(streams.c.id == bindparam("number"))
_NAME = streams.c.contract + "|" + streams.c.instance + "|" + streams.c.type
# All in one text, which for thousands of streams takes half the time of a row for each.
_LISTED = select(func.aggregate_strings(_NAME + "|" + streams.c.counters, "\n"))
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


def add_runs(
    connection: Connection,
    runs: Iterable[Run],
    counts: LineCounts | None = None,
    *,
    now: float | None,
) -> LineCounts:
    """Lock their contracts first. With `counts`, it adds to those and returns them."""
    stored = counts or LineCounts()
    changed: dict[str, list[int]] = defaultdict(list)
    for run in runs:
        changed[run.stream.contract] += _add_run(connection, run, stored, now)
    for contract, stamps in changed.items():
        note_lines(connection, contract, stamps)
    return stored


def add_lines(
    connection: Connection, verified: Iterable[VerifiedLine], *, now: float | None = None
) -> LineCounts:
    """As `add_runs`, for lines that were checked one by one. It locks their contracts."""
    grouped: dict[tuple[Stream, str], list[LineOrRecord]] = defaultdict(list)
    for line, signer in verified:
        grouped[line.stream, signer].append(line)
    lock_contracts(connection, {stream.contract for stream, _ in grouped})
    runs = (Run.of(some, signer) for (_, signer), some in grouped.items())
    return add_runs(connection, runs, now=now)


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
    keys, mac = summary.origin.keys, summary.origin.mac
    if keys and len(keys) > _MAX_SUMMARY_KEYS:
        return False  # That is always safe, as the caller then lists its streams.
    signed = _LISTED.where(streams.c.contract.in_(contracts))
    if keys is not None:
        signed = signed.where(streams.c.signer.in_(keys))
    return any(
        summary.digest == holdings_digest((connection.scalar(query) or "").splitlines())
        for query in ((signed,) if mac is None else (signed, signed.where(streams.c.mac == mac)))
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


def _texts(connection: Connection, stream: int, counters: RangeSet) -> Iterator[tuple[int, str]]:
    for low, high in counters.ranges:
        for row in connection.execute(_RANGE, {"stream": stream, "low": low, "high": high}).all():
            yield row.counter, row.text


def _add_run(connection: Connection, run: Run, stored: LineCounts, now: float | None) -> list[int]:
    """Returns the stamps of the new lines, and of those with which they conflict."""
    stream, counters = _find_stream(connection, run.stream), RangeSet.of(run.counters)
    held = RangeSet.parse(stream.counters if stream else "")
    known: dict[int, list[str]] = defaultdict(list)
    for counter, text in _texts(connection, stream.id, counters & held) if stream else ():
        known[counter].append(text)

    rows, rivalled = [], []
    for counter, stamp, text in zip(run.counters, run.stamps, run.texts, strict=True):
        if rivals := known[counter]:
            if any(rival.rpartition("|")[0] == text.rpartition("|")[0] for rival in rivals):
                stored.repeated += 1
                continue
            stored.conflicts += 1
            rivalled += rivals
        rows.append((counter, len(rivals), stamp, text))
        rivals.append(text)
    if not rows:
        return []
    stored.new += len(rows)

    if run.stream.type == COVERAGE:
        stamps = [at for text in (*rivalled, *(row[3] for row in rows)) for at in _spanned(text)]
    else:
        stamps = [row[2] for row in rows] + [parse_line(text).stamp for text in rivalled]
    ends = [min(stamps), max(stamps), *((stream.first_stamp, stream.last_stamp) if stream else ())]
    values = {
        "counters": str(held | counters),
        "first_stamp": min(ends),
        "last_stamp": max(ends),
        "received": None if now is None else int(now),
    }
    if stream:
        number = stream.id
        connection.execute(_CHANGE_STREAM, {"number": number, **values})
    else:
        origin = {"mac": run.mac, "signer": run.signer, **run.stream._asdict()}
        number = connection.execute(_ADD_STREAM, origin | values).scalar_one()
    insert_many(connection, lines.name, lines.c.keys(), ((number, *row) for row in rows))
    return stamps


def _spanned(record: str) -> tuple[int, ...]:
    """A record's first and last second, and one in each day between."""
    coverage = parse_record(record).coverage
    return *range(coverage.start, coverage.end, _DAY_SECONDS), coverage.end - 1
