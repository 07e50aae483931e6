"""Decides which candidate lines are genuine, and which of those are repeats."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import NamedTuple

from meterd.formats.keys import PublicKey
from meterd.formats.line import Line, LineError, Reason, parse_line, split_plain_line
from meterd.usage.account import Account
from meterd.usage.decoding import candidates_in
from meterd.usage.reading import Block

_DIGEST_BYTES = 16


@dataclass(frozen=True)
class Keyring:
    """Whose lines count. With no `contract`, those of any contract do."""

    keys: tuple[PublicKey, ...]
    contract: str | None = None
    revoked: tuple[PublicKey, ...] = ()

    def check(self, text: str) -> Line | Reason:
        verdict = self.check_signer(text)
        return verdict if isinstance(verdict, Reason) else verdict[0]

    def check_signer(self, text: str) -> tuple[Line, PublicKey] | Reason:
        try:
            line = parse_line(text)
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


class Checked(NamedTuple):
    """The verdicts on one block. `digests` and `texts` are those of its genuine lines."""

    file: str
    digests: list[bytes]
    texts: list[str]
    discards: list[tuple[int, Reason]]


Mapper = Callable[[Callable[[Block], Checked], Iterable[Block]], Iterable[Checked]]


def genuine_lines(
    blocks: Iterable[Block], keyring: Keyring, account: Account, mapper: Mapper = map
) -> Iterator[Line]:
    """Each genuine line once. `mapper` may spread the work over processes, keeping its order."""
    for text in _distinct(mapper(partial(_check, keyring, True), blocks), account):
        yield parse_line(text)


def count_lines(
    blocks: Iterable[Block], keyring: Keyring, account: Account, mapper: Mapper = map
) -> None:
    """As `genuine_lines`, but quicker, for a caller who wants only the account."""
    for _ in _distinct(mapper(partial(_check, keyring, False), blocks), account):
        pass


def _check(keyring: Keyring, with_texts: bool, block: Block) -> Checked:
    contents, texts, discards = [], [], []
    quick = keyring.keys[0].verifies if keyring.keys else None
    start = b"" if keyring.contract is None else f"{keyring.contract}|".encode(errors="replace")
    for number, row in enumerate(block.rows.encode(errors="surrogateescape").split(b"\n")):
        # Nearly every row is one clean line, signed by the same key as the row before.
        parts = split_plain_line(row)
        if parts and quick and quick(parts[1], parts[0]) and (not start or row.startswith(start)):
            contents.append(parts[0])
            if with_texts:
                texts.append(row.decode())
            continue
        for text in candidates_in(row.decode(errors="surrogateescape")):
            verdict = keyring.check_signer(text)
            if isinstance(verdict, Reason):
                discards.append((block.first + number, verdict))
                continue
            line, signer = verdict
            quick = signer.verifies
            contents.append(line.content.encode())
            if with_texts:
                texts.append(text)
    digests = [sha256(content).digest()[:_DIGEST_BYTES] for content in contents]
    return Checked(block.file, digests, texts, discards)


def _distinct(results: Iterable[Checked], account: Account) -> Iterator[str]:
    """A line is known by what was signed, so signing it again with another key adds nothing."""
    # Digests lie end to end in buckets, which takes a fifth of the memory of a set.
    seen: defaultdict[bytes, bytes] = defaultdict(bytes)
    for file, digests, texts, discards in results:
        new = []
        for index, digest in enumerate(digests):
            bucket = seen[prefix := digest[:2]]
            if digest not in bucket:
                seen[prefix] = bucket + digest
                new.append(index)
        account.accept(file, valid=len(new), duplicate=len(digests) - len(new))
        for number, reason in discards:
            account.discard(file, number, reason)
        if texts:
            yield from (texts[index] for index in new)
    account.flush()
