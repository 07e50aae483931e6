"""Decides which candidate lines are validly signed, and which of those are duplicates.

Each block is checked independently. It is first tried as a whole, as clean lines signed by one
key, which nearly every block is. Otherwise its rows are tried in that way one by one. Only the rest
take the slow path, which strips padding, tries every key and finds the reason for a discard.

Checking a signature holds the interpreter's lock, so `on_every_core` spreads the blocks of a large
input over processes. The results come back in order, with a digest of each valid line, and the main
process finds the duplicates by those digests.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from itertools import chain, compress, repeat
from typing import NamedTuple, TypeVar

from meterd.base.workers import cores, worker_pool
from meterd.formats.coverage import LineOrRecord, Record, parse_line_or_record
from meterd.formats.keys import PublicKey
from meterd.formats.line import (
    LineError,
    Reason,
    parse_line,
    split_plain_line,
    split_plain_lines,
)
from meterd.usage.read.blocks import Block, Extent
from meterd.usage.read.decoding import candidates_in, whole_rows
from meterd.usage.read.summary import ReadSummary

T = TypeVar("T")
Work = Block | Extent

DIGEST_BYTES = 16

_MAX_DIGESTS_PER_BUCKET = 24
_GROWTH_FACTOR = 8
# Less than this is checked in about the time that it takes to start a process.
_MIN_PARALLEL_CHARS = 4 << 20
# Each costs memory, and one reader cannot feed many more.
_MAX_WORKERS = 4
_BLOCKS_IN_FLIGHT = 3 * _MAX_WORKERS


@dataclass(frozen=True)
class Keyring:
    """The keys and the contract whose lines are valid. With no `contract`, any is accepted."""

    keys: tuple[PublicKey, ...]
    contract: str | None = None
    revoked: tuple[PublicKey, ...] = ()

    def check(self, text: str) -> LineOrRecord | Reason:
        verdict = self.check_signer(text)
        return verdict if isinstance(verdict, Reason) else verdict[0]

    def check_signer(self, text: str) -> tuple[LineOrRecord, PublicKey] | Reason:
        try:
            line = parse_line_or_record(text)
        except LineError as error:
            return error.reason
        if self.contract not in (None, line.contract):
            return Reason.UNKNOWN_CONTRACT
        if signer := line.signer(self.keys):
            return line, signer
        if line.signer(self.revoked):
            return Reason.REVOKED_KEY
        # Only the key tells how long a signature should be.
        signature = text.rpartition("|")[2]
        lengths = {(key.bits + 23) // 24 * 4 for key in self.keys}
        if len(signature) < max(lengths, default=0) and not signature.endswith("="):
            return Reason.BAD_SIGNATURE if len(signature) in lengths else Reason.CUT_SHORT
        return Reason.BAD_SIGNATURE


class BlockResult(NamedTuple):
    """The result of checking one block. `digests` and `texts` are those of its valid lines."""

    file: str
    digests: list[bytes]
    texts: list[str]
    discards: list[tuple[int, Reason]]
    """Each with its row, counted from 0 in the block."""
    records: Sequence[Record] = ()
    rows: int = 0
    first: int | None = None
    """The number of its first row, or None if that follows the last row of the block before."""
    error: str | None = None


Mapper = Callable[[Callable[[Work], BlockResult], Iterable[Work]], Iterable[BlockResult]]


def genuine_items(
    blocks: Iterable[Work], keyring: Keyring, summary: ReadSummary, mapper: Mapper = map
) -> Iterator[LineOrRecord]:
    """Each valid line and record once, in no fixed order. `mapper` may use processes."""
    return _distinct(mapper(partial(_check, keyring, True), blocks), summary)


def count_lines(
    blocks: Iterable[Work], keyring: Keyring, summary: ReadSummary, mapper: Mapper = map
) -> None:
    """As `genuine_items`, but quicker, for a caller who wants only the summary."""
    for _ in _distinct(mapper(partial(_check, keyring, False), blocks), summary):
        pass


def _check(keyring: Keyring, with_texts: bool, work: Work) -> BlockResult:
    if isinstance(work, Block):
        first: int | None = work.first
        rows = work.rows.encode(errors="surrogateescape").split(b"\n")
        result = _check_clean(keyring, with_texts, rows)
    else:
        first = None if work.start else 1
        try:
            data = work.read()
        except OSError as error:
            cause = f"cannot read it: {error.strerror or error}"
            return BlockResult(work.file, [], [], [], error=cause)
        rows = (
            (data.replace(b"\r\n", b"\n") if b"\r" in data else data)
            .removesuffix(b"\n")
            .split(b"\n")
        )
        if (result := _check_clean(keyring, with_texts, rows)) is None:
            text = "\n".join(whole_rows([data], is_start=False))
            rows = text.encode(errors="surrogateescape").split(b"\n")
    result = result or _check_each(keyring, with_texts, rows)
    return result._replace(file=work.file, rows=len(rows), first=first)


def _check_clean(keyring: Keyring, with_texts: bool, rows: list[bytes]) -> BlockResult | None:
    """None unless every row is a valid line with no padding, and one key signed them all."""
    if (split := split_plain_lines(rows)) is None:
        return None
    contents, signatures = split
    if keyring.contract is not None:
        start = f"{keyring.contract}|".encode(errors="replace")
        if not all(map(bytes.startswith, contents, repeat(start))):
            return None
    key = _likely_signer(keyring, [(contents[0], signatures[0])])
    if key is None or not key.verifies_all(contents, signatures):
        return None
    texts = list(map(bytes.decode, rows)) if with_texts else []
    return BlockResult("", _digests(keyring, contents, signatures), texts, [])


def _check_each(keyring: Keyring, with_texts: bool, rows: list[bytes]) -> BlockResult:
    plain = list(map(split_plain_line, rows))
    if keyring.contract is not None:
        start = f"{keyring.contract}|".encode(errors="replace")
        plain = [pair if pair and pair[0].startswith(start) else None for pair in plain]
    key = _likely_signer(keyring, plain)
    verified = key.verifies_each(plain) if key else [False] * len(rows)
    signed = list(filter(None, compress(plain, verified)))
    texts = list(map(bytes.decode, compress(rows, verified))) if with_texts else []

    discards, records = [], []
    remaining = [] if all(verified) else [n for n, done in enumerate(verified) if not done]
    for index in remaining:
        for text in candidates_in(rows[index].decode(errors="surrogateescape")):
            verdict = keyring.check(text)
            if isinstance(verdict, Reason):
                discards.append((index, verdict))
                continue
            if isinstance(verdict, Record):
                records.append(verdict)
                continue
            signed.append((verdict.content.encode(), verdict.signature))
            if with_texts:
                texts.append(text)
    digests = _digests(keyring, (pair[0] for pair in signed), (pair[1] for pair in signed))
    return BlockResult("", digests, texts, discards, records)


def _likely_signer(keyring: Keyring, plain: list[tuple[bytes, bytes] | None]) -> PublicKey | None:
    content, signature = next(filter(None, plain), (b"", b""))
    signers = (key for key in keyring.keys if key.verifies(signature, content))
    return next(chain(signers, keyring.keys), None)


def _digests(
    keyring: Keyring, contents: Iterable[bytes], signatures: Iterable[bytes]
) -> list[bytes]:
    """A line is known by what was signed, so signing it again with another key adds nothing."""
    if len(keyring.keys) == 1:
        # A key has just one signature for each content, so no hashing is needed.
        return [signature[-DIGEST_BYTES:] for signature in signatures]
    return [sha256(content).digest()[:DIGEST_BYTES] for content in contents]


def _distinct(results: Iterable[BlockResult], summary: ReadSummary) -> Iterator[LineOrRecord]:
    seen, seen_records = DigestSet(), DigestSet(1 << 10)
    following = 1
    for file, digests, texts, discards, records, rows, first, error in results:
        if error and (file, error) not in summary.unreadable:
            summary.cannot_read(file, error)
        first = first or following
        following = first + rows
        new = seen.add(digests)
        summary.accept(file, valid=len(new), duplicate=len(digests) - len(new))
        for row, reason in discards:
            summary.discard(file, first + row, reason)
        if texts:
            yield from (parse_line(texts[index]) for index in new)
        contents = (sha256(record.content.encode()).digest()[:DIGEST_BYTES] for record in records)
        for index in seen_records.add(contents):
            summary.accept(file, records=1)
            yield records[index]
    summary.flush()


class DigestSet:
    """A set of digests that needs a quarter of the memory of a `set`.

    It is a hash table in which each bucket is one `bytes`, with its digests laid end to end.
    """

    def __init__(self, buckets: int = 1 << 16) -> None:
        """`buckets` is a power of two."""
        self._buckets = [b""] * buckets
        self._count = 0

    def add(self, digests: Iterable[bytes]) -> list[int]:
        """Adds the digests, and returns the positions of those that were new."""
        buckets, mask, new = self._buckets, len(self._buckets) - 1, []
        for index, digest in enumerate(digests):
            at = hash(digest) & mask
            # `in` would first try the digest as a number, and pay for the exception.
            if buckets[at].find(digest) < 0:
                buckets[at] += digest
                new.append(index)
        self._count += len(new)
        if self._count > _MAX_DIGESTS_PER_BUCKET * len(buckets):
            self._grow()
        return new

    def _grow(self) -> None:
        old, self._buckets = self._buckets, [b""] * (len(self._buckets) * _GROWTH_FACTOR)
        self._count = 0
        while old:
            bucket = old.pop()
            self.add(bucket[at : at + DIGEST_BYTES] for at in range(0, len(bucket), DIGEST_BYTES))


def on_every_core(work: Callable[[Work], T], blocks: Iterable[Work]) -> Iterator[T]:
    """Like `map`. It starts processes only for a large input, and does without if it cannot."""
    blocks = iter(blocks)
    waiting: deque[Work] = deque()
    size = 0
    while size < _MIN_PARALLEL_CHARS and (block := next(blocks, None)):
        waiting.append(block)
        size += len(block.rows) if isinstance(block, Block) else block.stop - block.start
    if size >= _MIN_PARALLEL_CHARS and cores() > 1:
        yield from _in_processes(work, waiting, blocks)
    yield from map(work, chain(waiting, blocks))


def _in_processes(
    work: Callable[[Work], T], waiting: deque[Work], blocks: Iterator[Work]
) -> Iterator[T]:
    """A block stays in `waiting` until its result is out, so a lost worker loses no lines."""
    try:
        pool = worker_pool(_MAX_WORKERS, may_fork=True)
    except (NotImplementedError, OSError):
        return  # There are no semaphores, as in a container without /dev/shm.
    futures: deque[Future[T]] = deque()
    try:
        while waiting:
            while len(waiting) < _BLOCKS_IN_FLIGHT and (block := next(blocks, None)):
                waiting.append(block)
            try:
                while len(futures) < min(len(waiting), _BLOCKS_IN_FLIGHT):
                    futures.append(pool.submit(work, waiting[len(futures)]))
                result = futures.popleft().result()
            except (BrokenExecutor, OSError):
                return
            waiting.popleft()
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
