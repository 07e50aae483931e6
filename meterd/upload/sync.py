"""Makes two holders of lines agree, by exchanging range sets rather than lines.

    "I hold 4-8. What do you hold?"     "1-6."
    "Here are 7-8."                     a receipt
    "Send me 1-3."                      the lines

The caller is a site or a relay, and the other side never starts an exchange.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from meterd.base.text import counted
from meterd.errors import UploadError
from meterd.formats.line import Line, LineError, parse_line
from meterd.formats.messages import (
    MAX_FETCH_LINES,
    Holdings,
    HoldingsQuery,
    Origin,
    holds,
    merged,
    statement_id,
    without,
)
from meterd.upload.client import Client, Delivery

_STREAMS_PER_QUERY = 2000
_LINES_PER_UPLOAD = 1500


class Holder(Protocol):
    """The caller's own store of lines. Its methods may block, as they are run in threads."""

    def holdings(self) -> Holdings: ...

    def unwanted(self) -> Holdings:
        """What is not among the holdings, and yet is not to be fetched."""

    def lines(self, wanted: Holdings) -> Iterator[str]: ...

    def is_genuine(self, line: Line) -> bool: ...

    def add(self, lines: Sequence[Line], /) -> None: ...

    def delivered(self, delivery: Delivery) -> None: ...


@dataclass(frozen=True)
class SyncResult:
    """What one sync did. `confirmed` is what the receiver held before any lines were sent."""

    sent: int
    rejected: int
    fetched: int
    confirmed: Holdings

    def __str__(self) -> str:
        rejected = f"; the receiver rejected {self.rejected}" if self.rejected else ""
        sent = counted(self.sent, "line")
        return f"sent {sent} that the receiver lacked, fetched {self.fetched}{rejected}"


async def reconcile(client: Client, holder: Holder, origin: Origin) -> SyncResult:
    ours = await asyncio.to_thread(holder.holdings)
    theirs, offered = await _ask_holdings(client, ours, origin)

    sent = rejected = 0
    if lacking := without(offered, theirs):
        lines, batch = holder.lines(lacking), list[str]()
        while batch := batch or await asyncio.to_thread(_next_batch, lines):
            delivery = await client.upload_some(batch)
            await asyncio.to_thread(holder.delivered, delivery)
            rejected += len(delivery.receipt.rejected)
            sent += len(delivery.lines) - len(delivery.receipt.rejected)
            batch = batch[len(delivery.lines) :]

    fetched = 0
    wanted = without(theirs, merged(ours, await asyncio.to_thread(holder.unwanted)))
    for portion in portions(wanted):
        texts = await client.fetch(portion)
        await asyncio.to_thread(_check_and_add, holder, texts, portion)
        fetched += len(texts)
    return SyncResult(sent, rejected, fetched, theirs)


async def new_statements(client: Client, held: Iterable[str]) -> AsyncIterator[str]:
    """The signed statements that the receiver has for us, other than the texts in `held`."""
    ids = set(map(statement_id, held))
    while True:
        answer = await client.ask(HoldingsQuery({}, statements=tuple(sorted(ids))))
        new = {statement_id(text): text for text in answer.statements}
        if new.keys() <= ids:
            return
        for name, text in new.items():
            if name not in ids:
                ids.add(name)
                yield text


async def _ask_holdings(
    client: Client, ours: Holdings, origin: Origin
) -> tuple[Holdings, Holdings]:
    """Their holdings, and ours less the streams of contracts that they won't discuss with us."""
    streams = list(ours.items())
    theirs: Holdings = {}
    for start in range(0, len(streams) or 1, _STREAMS_PER_QUERY):
        page = dict(streams[start : start + _STREAMS_PER_QUERY])
        answer = await client.holdings(HoldingsQuery(page, origin if start == 0 else None))
        theirs = merged(theirs, answer)
    return theirs, {stream: counters for stream, counters in streams if stream in theirs}


def _next_batch(lines: Iterator[str]) -> list[str]:
    return list(islice(lines, _LINES_PER_UPLOAD))


def portions(wanted: Holdings) -> Iterator[Holdings]:
    """Splits `wanted` into parts that are each small enough for one fetch."""
    portion, room = {}, MAX_FETCH_LINES
    for stream, counters in wanted.items():
        while counters:
            portion[stream] = taken = counters.first(room)
            counters -= taken
            room -= len(taken)
            if not room:
                yield portion
                portion, room = {}, MAX_FETCH_LINES
    if portion:
        yield portion


def _check_and_add(holder: Holder, texts: list[str], asked: Holdings) -> None:
    try:
        lines = [parse_line(text) for text in texts]
    except LineError as error:
        raise UploadError(f"the receiver sent back a line that is {error}") from None
    for line in lines:
        name = f"line {line.counter} of instance {line.instance}"
        if not holds(asked, line):
            raise UploadError(f"the receiver sent back {name}, which was not asked for")
        if not holder.is_genuine(line):
            raise UploadError(
                f"the receiver sent back {name}, which none of our keys signed; "
                "if an earlier key of ours did, add its public key"
            )
    if len({(line.stream, line.counter) for line in lines}) < sum(map(len, asked.values())):
        raise UploadError("the receiver sent back fewer lines than it said it held")
    holder.add(lines)
