"""Makes two holders of lines agree, by exchanging range sets rather than lines.

    "I hold 4-8. What do you hold?"     "1-6."
    "Here are 7-8."                     a receipt
    "Send me 1-3."                      the lines

The caller is a site or a relay, and the other side never starts an exchange. Coverage records are
streams like any other, but are offered only to a receiver that says that it takes them. A caller
may first send a digest of its holdings. If the receiver's is the same, nothing has to be listed.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from meterd.base.text import counted
from meterd.errors import UploadError
from meterd.formats.coverage import LineOrRecord, looks_like_record, parse_line_or_record
from meterd.formats.line import LineError
from meterd.formats.messages import (
    MAX_FETCH_LINES,
    Holdings,
    HoldingsAnswer,
    HoldingsQuery,
    Origin,
    holds,
    merged,
    statement_id,
    without,
    without_records,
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

    def is_genuine(self, line: LineOrRecord) -> bool: ...

    def add(self, lines: Sequence[LineOrRecord], /) -> None: ...

    def delivered(self, delivery: Delivery) -> None: ...


@dataclass(frozen=True)
class SyncResult:
    """What one sync did. `confirmed` is what the receiver held before any lines were sent.

    `sent` and `fetched` count lines, and `rejected` counts records too.
    """

    sent: int
    rejected: int
    fetched: int
    confirmed: Holdings
    records_sent: int = 0
    records_fetched: int = 0
    statements: int = 0

    @property
    def did_something(self) -> bool:
        lines = self.sent or self.rejected or self.fetched
        return bool(lines or self.records_sent or self.records_fetched or self.statements)

    def __str__(self) -> str:
        parts = [
            f"sent {counted(self.sent, 'line')} that the receiver lacked, fetched {self.fetched}"
        ]
        if self.records_sent or self.records_fetched:
            records = counted(self.records_sent, "coverage record")
            parts.append(f"sent {records}, fetched {self.records_fetched}")
        if self.statements:
            parts.append(f"received {counted(self.statements, 'statement')}")
        if self.rejected:
            parts.append(f"the receiver rejected {self.rejected}")
        return "; ".join(parts)


async def reconcile(client: Client, holder: Holder, origin: Origin) -> SyncResult:
    ours = await asyncio.to_thread(holder.holdings)
    theirs, offered = await _ask_holdings(client, ours, origin)

    sent, fetched, rejected = Counter[bool](), Counter[bool](), 0  # By whether they are records.
    if lacking := without(offered, theirs):
        lines, batch = holder.lines(lacking), list[str]()
        while batch := batch or await asyncio.to_thread(_next_batch, lines):
            delivery = await client.upload_some(batch)
            await asyncio.to_thread(holder.delivered, delivery)
            refused = {rejection.line for rejection in delivery.receipt.rejected}
            rejected += len(refused)
            numbered = enumerate(delivery.lines, 1)
            sent.update(looks_like_record(text) for at, text in numbered if at not in refused)
            batch = batch[len(delivery.lines) :]

    if wanted := without(theirs, ours):
        for portion in portions(without(wanted, await asyncio.to_thread(holder.unwanted))):
            texts = await client.fetch(portion)
            await asyncio.to_thread(_check_and_add, holder, texts, portion)
            fetched.update(map(looks_like_record, texts))
    return SyncResult(sent[False], rejected, fetched[False], theirs, sent[True], fetched[True])


async def new_statements(
    client: Client, held: Iterable[str], answer: HoldingsAnswer | None = None
) -> AsyncIterator[str]:
    """The signed statements that the receiver has for us, other than the texts in `held`.

    Give the `answer` if the first question was asked already.
    """
    ids = set(map(statement_id, held))
    while True:
        answer = answer or await client.ask(HoldingsQuery({}, statements=tuple(sorted(ids))))
        new = {name: text for text in answer.statements if (name := statement_id(text)) not in ids}
        if not new:
            return
        ids, answer = ids | new.keys(), None
        for text in new.values():
            yield text


async def _ask_holdings(
    client: Client, ours: Holdings, origin: Origin
) -> tuple[Holdings, Holdings]:
    """Their holdings, and ours less the contracts and records that they won't discuss with us."""
    streams, answers = list(ours.items()), []
    for start in range(0, len(streams) or 1, _STREAMS_PER_QUERY):
        page = dict(streams[start : start + _STREAMS_PER_QUERY])
        answer = await client.ask(HoldingsQuery(page, None if start else origin, coverage=True))
        answers.append(answer.streams if answer.coverage else without_records(answer.streams))
    theirs = merged(*answers)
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
        lines = [parse_line_or_record(text) for text in texts]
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
