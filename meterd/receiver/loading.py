"""Stores the genuine lines of files that somebody sent by hand, and accounts for the rest."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import IO

from meterd.formats.line import Reason
from meterd.formats.signed import sign_statement
from meterd.receiver.service import Service
from meterd.receiver.store import contracts, lines, uploads
from meterd.trail.events import Context, Kind
from meterd.usage.account import Account
from meterd.usage.reading import LIMITS, Candidate, read_blocks

log = logging.getLogger(__name__)

# Each batch is a transaction, for which an upload may have to wait.
_BATCH_LINES = 5000
# Every file has limits of its own. These are for all the files of a load together.
_MOST_LINES = LIMITS.unpacked_lines
_MOST_SECONDS = 900


@dataclass(frozen=True)
class SentFile:
    """`name` is the sender's own text, and no two files of a load share it."""

    name: str
    content: IO[bytes]


@dataclass(frozen=True)
class Load:
    """In `account`, valid lines are the new ones, which include the `conflicts`."""

    contract: str
    time: int
    account: Account
    conflicts: int
    receipt: str


def load_files(
    service: Service, contract: str, files: Sequence[SentFile], context: Context
) -> Load:
    """Blocks. After a StorageError, the lines stored so far stay, and loading again is harmless."""
    account, digests = Account(), [_digest(file.content) for file in files]
    with service.trail.action(
        Kind.MANUAL_LOAD, context, files=len(files), sha256=",".join(digests[:5])
    ) as outputs:
        conflicts, candidates = 0, _candidates(service, files, account)
        while batch := list(islice(candidates, _BATCH_LINES)):
            conflicts += _store(service, contract, batch, account)
        total, now = account.total, int(service.clock.now())
        counts = {"new": total.valid, "repeated": total.duplicate, "conflicts": conflicts}
        others = {"discarded": total.invalid, "unreadable": len(account.unreadable)}
        receipt = sign_statement(
            "load receipt",
            {"contract": contract, "files": digests, "time": now, **counts, **others},
            service.identity.signing,
        )
        with service.database.writing() as connection:
            uploads.add_load(connection, contract, receipt, address=context.request_ip, now=now)
        outputs.update(counts, rejected=total.invalid, unreadable=len(account.unreadable))
    log.info(
        "%s: manual load: %d new, %d repeated, %d conflicts, %d discarded, %d files unreadable",
        *(contract, *counts.values(), *others.values()),
    )
    return Load(contract, now, account, conflicts, receipt)


def _digest(content: IO[bytes]) -> str:
    content.seek(0)
    digest = hashlib.sha256()
    while chunk := content.read(1 << 20):
        digest.update(chunk)
    content.seek(0)
    return digest.hexdigest()


def _candidates(
    service: Service, files: Sequence[SentFile], account: Account
) -> Iterator[Candidate]:
    rows, deadline = 0, service.clock.monotonic() + _MOST_SECONDS

    def is_spent() -> bool:
        return rows > _MOST_LINES or service.clock.monotonic() > deadline

    for file in files:
        blocks = read_blocks(file.content, file.name, account)
        while not is_spent():
            if (block := next(blocks, None)) is None:
                break
            account.accept(block.file)
            rows += block.rows.count("\n") + 1
            yield from block.candidates()
        else:
            account.cannot_read(
                file.name,
                f"not read to its end, as a load stops after {_MOST_LINES:,} lines "
                f"or {_MOST_SECONDS // 60} minutes; send it by itself, or in parts",
            )


def _store(service: Service, contract: str, batch: list[Candidate], account: Account) -> int:
    """Returns the number of conflicts."""
    with service.database.reading() as connection:
        keys = {contract: contracts.keys_of(connection, contract)}
    verdicts = service.checker.check([candidate.text for candidate in batch], keys)
    genuine = []
    for candidate, verdict in zip(batch, verdicts, strict=True):
        if isinstance(verdict, Reason):
            account.discard(candidate.file, candidate.number, verdict)
        else:
            genuine.append((candidate.file, verdict))
    conflicts = 0
    if genuine:
        with service.database.writing() as connection:
            for file, found in groupby(genuine, lambda pair: pair[0]):
                stored = lines.add_lines(connection, (item for _, item in found))
                account.accept(file, valid=stored.new, duplicate=stored.repeated)
                conflicts += stored.conflicts
    return conflicts
