"""Stores the valid lines and records of files that somebody sent by hand, and reports on the rest.

Files are read in batches, each in its own transaction, so a large load does not hold up uploads.
The ledger entry and the receipt come last. A load that fails halfway can be repeated, because
storing a line twice changes nothing.
"""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import groupby, islice
from operator import attrgetter
from typing import IO

from meterd.formats.coverage import COVERAGE
from meterd.formats.messages import join_lines
from meterd.formats.receipt import Receipt, batch_digest
from meterd.formats.signed import sign_statement
from meterd.ledger import system_chain
from meterd.receiver.context import Service
from meterd.receiver.store import contracts, lines, uploads
from meterd.trail.events import Context, Event, Kind, Point, as_text
from meterd.usage.read.blocks import LIMITS, Candidate, read_blocks
from meterd.usage.read.summary import ReadSummary

log = logging.getLogger("meterd.receiver.loading")

# Each batch is a transaction, for which an upload may have to wait.
_BATCH_LINES = 5000
# Every file has limits of its own. These are for all the files of a load together.
_MAX_LINES = LIMITS.unpacked_lines
_MAX_SECONDS = 900


@dataclass(frozen=True)
class UploadedFile:
    """One file of a load. `name` is the sender's own text, and is unique within the load."""

    name: str
    content: IO[bytes]


@dataclass(frozen=True)
class Load:
    """The result of a load. In `summary`, valid lines are the new ones, `conflicts` included.

    Valid coverage records are counted apart, in `records`.
    """

    contract: str
    time: int
    summary: ReadSummary
    conflicts: int
    receipt: str
    records: lines.LineCounts = field(default_factory=lines.LineCounts)


def load_files(
    service: Service, contract: str, files: Sequence[UploadedFile], context: Context
) -> Load:
    """Blocks. After a StorageError, the lines stored so far stay, and loading again is harmless."""
    summary, digests = ReadSummary(), [_digest(file.content) for file in files]
    inputs = {"files": len(files), "batch": batch_digest(join_lines(digests))}
    with service.trail.action(Kind.MANUAL_LOAD, context, **inputs) as outputs:
        conflicts, candidates = 0, _candidates(service, files, summary)
        records = lines.LineCounts()
        while batch := list(islice(candidates, _BATCH_LINES)):
            conflicts += _store(service, contract, batch, summary, records)
        total, now = summary.total, int(service.clock.now())
        counts = {"new": total.valid, "repeated": total.duplicate, "conflicts": conflicts}
        outputs.update(counts, rejected=total.invalid, unreadable=len(summary.unreadable))
        outputs.update(records=records.new or None)
        with service.database.writing() as connection:
            # Before the ledger, as in an upload, so that the two never wait for each other.
            contracts.lock_contracts(connection, [contract])
            event = Event(now, Kind.MANUAL_LOAD, Point.OUTPUT, context, as_text(inputs | outputs))
            entry = system_chain.enter(service.ledger, connection, event)
            receipt = Receipt(
                contract=contract,
                envelope=context.request_id,
                batch=str(inputs["batch"]),
                time=now,
                new=total.valid,
                repeated=total.duplicate,
                conflicts=conflicts,
                ledger_entry=entry.id,
                ledger_hash=entry.hash,
            )
            # It counts the discarded lines, as there may be millions.
            more = {"files": digests, "discarded": total.invalid, "records": asdict(records)}
            signed = sign_statement("receipt", asdict(receipt) | more, service.identity.signing)
            uploads.add_load(connection, receipt, signed, address=context.request_ip)
        outputs.update({system_chain.ENTERED: entry.id, "ledger_hash": entry.hash})
    log.info(
        "%s: manual load: %d new, %d repeated, %d conflicts, %d discarded",
        *(contract, *counts.values(), total.invalid),
    )
    return Load(contract, now, summary, conflicts, signed, records)


def _digest(content: IO[bytes]) -> str:
    content.seek(0)
    digest = hashlib.sha256()
    while chunk := content.read(1 << 20):
        digest.update(chunk)
    content.seek(0)
    return digest.hexdigest()


def _candidates(
    service: Service, files: Sequence[UploadedFile], summary: ReadSummary
) -> Iterator[Candidate]:
    rows, deadline = 0, service.clock.monotonic() + _MAX_SECONDS

    def is_spent() -> bool:
        return rows > _MAX_LINES or service.clock.monotonic() > deadline

    for file in files:
        blocks = read_blocks(file.content, file.name, summary)
        while not is_spent():
            if (block := next(blocks, None)) is None:
                break
            summary.accept(block.file)
            rows += block.rows.count("\n") + 1
            yield from block.candidates()
        else:
            summary.cannot_read(
                file.name,
                f"not read to its end, as a load stops after {_MAX_LINES:,} lines "
                f"or {_MAX_SECONDS // 60} minutes; send it by itself, or in parts",
            )


def _store(
    service: Service,
    contract: str,
    batch: list[Candidate],
    summary: ReadSummary,
    records: lines.LineCounts,
) -> int:
    """Returns the number of lines in conflict. It counts the records in `records`."""
    with service.database.reading() as connection:
        keys = {contract: contracts.keys_of(connection, contract)}
    by_file, conflicts = [], 0
    for file, found in groupby(batch, attrgetter("file")):
        own = list(found)
        runs, rejected = service.checker.check([candidate.text for candidate in own], keys)
        for position, reason in rejected.items():
            summary.discard(file, own[position].number, reason)
        if runs:
            by_file.append((file, runs))
    if by_file:
        with service.database.writing() as connection:
            contracts.lock_contracts(connection, [contract])
            add = partial(lines.add_runs, connection, now=service.clock.now())
            for file, runs in by_file:
                add((run for run in runs if run.stream.type == COVERAGE), records)
                stored = add(run for run in runs if run.stream.type != COVERAGE)
                summary.accept(file, valid=stored.new, duplicate=stored.repeated)
                conflicts += stored.conflicts
    return conflicts
