"""Decides which candidate lines are genuine, and which of those are repeats."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import NamedTuple

from meterd.formats.keys import PublicKey
from meterd.formats.line import Line, LineError, Reason, parse_line
from meterd.usage.account import Account
from meterd.usage.reading import Block

_DIGEST_BYTES = 16


@dataclass(frozen=True)
class Keyring:
    """Whose lines count. With no `contract`, those of any contract do."""

    keys: tuple[PublicKey, ...]
    contract: str | None = None
    revoked: tuple[PublicKey, ...] = ()

    def check(self, text: str) -> Line | Reason:
        try:
            line = parse_line(text)
        except LineError as error:
            return error.reason
        if self.contract not in (None, line.contract):
            return Reason.UNKNOWN_CONTRACT
        if line.signer(self.keys):
            return line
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
    checked = Checked(block.file, [], [], [])
    for _, number, text in block.candidates():
        verdict = keyring.check(text)
        if isinstance(verdict, Reason):
            checked.discards.append((number, verdict))
        else:
            content = verdict.content.encode()
            checked.digests.append(blake2b(content, digest_size=_DIGEST_BYTES).digest())
            if with_texts:
                checked.texts.append(text)
    return checked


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
