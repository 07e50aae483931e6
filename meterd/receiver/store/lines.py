"""The stored lines. Storing one again changes nothing."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, bindparam, insert, select, update

from meterd.formats.line import Line, Stream
from meterd.formats.messages import Holdings, Origin
from meterd.formats.rangeset import RangeSet
from meterd.receiver.store.contracts import lock_contracts
from meterd.receiver.store.schema import lines, streams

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


class Genuine(NamedTuple):
    """A line, and the fingerprint of the key that signed it."""

    line: Line
    signer: str


@dataclass
class Stored:
    """`new` includes the `conflicts`."""

    new: int = 0
    repeated: int = 0
    conflicts: int = 0


def add_lines(connection: Connection, genuine: Iterable[Genuine]) -> Stored:
    by_stream: dict[Stream, list[Genuine]] = defaultdict(list)
    for item in genuine:
        by_stream[item.line.stream].append(item)
    lock_contracts(connection, {stream.contract for stream in by_stream})
    stored = Stored()
    for stream, items in by_stream.items():
        row = _find_stream(connection, stream) or _add_stream(connection, items[0])
        _add_to_stream(connection, row, [item.line for item in items], stored)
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


def read_lines(connection: Connection, wanted: Holdings) -> Iterator[str]:
    for stream, counters in wanted.items():
        if row := _find_stream(connection, stream):
            held = counters & RangeSet.parse(row.counters)
            yield from (text for _, text in _texts(connection, row.id, held))


def all_lines(connection: Connection, contract: str) -> Iterator[str]:
    """Stream by stream from the oldest, each in the order of its counters."""
    query = select(streams.c.id).where(streams.c.contract == contract)
    for stream in connection.scalars(query.order_by(streams.c.first_stamp, streams.c.id)).all():
        texts = select(lines.c.text).where(lines.c.stream == stream)
        ordered = texts.order_by(lines.c.counter, lines.c.variant)
        yield from connection.scalars(ordered.execution_options(yield_per=5000))


def _find_stream(connection: Connection, stream: Stream) -> Row[Any] | None:
    return connection.execute(_STREAM, stream._asdict()).first()


def _add_stream(connection: Connection, first: Genuine) -> Row[Any]:
    line = first.line
    values = {"mac": line.mac, "signer": first.signer, "counters": "", **line.stream._asdict()}
    stamps = {"first_stamp": line.stamp, "last_stamp": line.stamp}
    return connection.execute(insert(streams).returning(streams), values | stamps).one()


def _texts(connection: Connection, stream: int, counters: RangeSet) -> Iterator[tuple[int, str]]:
    for low, high in counters.ranges:
        for row in connection.execute(_RANGE, {"stream": stream, "low": low, "high": high}).all():
            yield row.counter, row.text


def _add_to_stream(
    connection: Connection, stream: Row[Any], offered: Sequence[Line], stored: Stored
) -> None:
    held, counters = RangeSet.parse(stream.counters), RangeSet.of(x.counter for x in offered)
    contents: dict[int, list[str]] = defaultdict(list)
    for counter, text in _texts(connection, stream.id, counters & held):
        contents[counter].append(text.rpartition("|")[0])

    new: list[tuple[Line, int]] = []
    for line in offered:
        variants, content = contents[line.counter], line.content
        if content in variants:
            stored.repeated += 1
        else:
            stored.conflicts += bool(variants)
            new.append((line, len(variants)))
            variants.append(content)
    if not new:
        return
    stored.new += len(new)
    connection.execute(
        insert(lines),
        [
            {
                "stream": stream.id,
                "counter": line.counter,
                "variant": variant,
                "stamp": line.stamp,
                "text": line.text,
            }
            for line, variant in new
        ],
    )
    stamps = [stream.first_stamp, stream.last_stamp, *(line.stamp for line, _ in new)]
    connection.execute(
        update(streams).where(streams.c.id == stream.id),
        {"counters": str(held | counters), "first_stamp": min(stamps), "last_stamp": max(stamps)},
    )
