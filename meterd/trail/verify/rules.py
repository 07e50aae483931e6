"""The chain rules of meterd's trail: which key begins a chain, and which chain may follow which.

Each chain has its own key and names the chain before it. So a chain that is missing, repeated or
moved is noticed, and a crash can be told from a removed tail.
"""

from collections.abc import Sequence
from hmac import compare_digest
from typing import Protocol

from meterd.errors import FormatError
from meterd.trail.sealing import chain as seal
from meterd.trail.sealing.chain import Chain, ChainLink, read_link
from meterd.trail.verify.findings import Findings, Place
from meterd.trail.verify.walk import ChainRules, VerifiedChain

_CACHE_EVERY_CHAINS = 1000


class CrossCheck(Protocol):
    """Compares verified records with something from outside the trail."""

    def see(self, lines: Sequence[bytes], place: Place, link: ChainLink, record: int) -> None:
        """`place` and `record`, the position in the chain, are those of the first line."""


class _SeedCache:
    """The seeds of one key's chains. Some are cached, so that any order of requests is fast."""

    def __init__(self, key: bytes) -> None:
        self._kept = [seal.seed_of(key)]
        self._latest = (0, self._kept[0])

    def of_chain(self, number: int) -> bytes:
        wanted = number - 1
        stride = min(wanted // _CACHE_EVERY_CHAINS, len(self._kept) - 1)
        at, seed = stride * _CACHE_EVERY_CHAINS, self._kept[stride]
        if at < self._latest[0] <= wanted:
            at, seed = self._latest
        while at < wanted:
            at, seed = at + 1, seal.next_seed(seed)
            if at == len(self._kept) * _CACHE_EVERY_CHAINS:
                self._kept.append(seed)
        self._latest = (at, seed)
        return seed


class MeterdRules(ChainRules):
    """The chain rules of meterd's own trail."""

    def __init__(
        self,
        keys: Sequence[bytes],
        findings: Findings,
        crosschecks: Sequence[CrossCheck],
        pruned: bool,
    ) -> None:
        self._seeds = {seal.key_id(key): _SeedCache(key) for key in keys}
        self._findings = findings
        self._crosschecks = crosschecks
        self._pruned = pruned
        self._highest: dict[str, int] = {}
        self._link: ChainLink | None = None
        self._seed = b""

    def unused_keys(self) -> list[str]:
        return [key_id for key_id in self._seeds if key_id not in self._highest]

    def is_end(self, line: bytes) -> bool:
        return seal.is_end(line)

    def on_verified(self, lines: Sequence[bytes], place: Place, chain: Chain) -> None:
        assert self._link
        for crosscheck in self._crosschecks:
            crosscheck.see(lines, place, self._link, chain.records - len(lines) + 1)

    def begin(self, line: bytes, place: Place, before: VerifiedChain | None) -> Chain:
        link = read_link(line)
        if link.key_id not in self._seeds:
            raise FormatError(
                f"begins a chain under key {link.key_id}, which is not among those given "
                f"({', '.join(self._seeds)}); add that key with --key"
            )
        seed = self._seeds[link.key_id].of_chain(link.number)
        chain = Chain(seed)
        if not chain.begin(line):
            raise FormatError("does not match its tag: it was changed")

        highest = self._highest.get(link.key_id, 0)
        if link.number <= highest:
            self._findings.fault(
                place,
                f"chain {link.number} comes after chain {highest}: it is repeated or moved; "
                "give each file once, oldest first",
            )
        elif before and self._link:
            self._check_step(before, self._link, link, place)
        elif not self._link and not self._findings.faults:
            self._check_first(link, place)
        self._highest[link.key_id] = max(highest, link.number)
        self._link, self._seed = link, seed
        return chain

    def _check_first(self, link: ChainLink, place: Place) -> None:
        if link.number == 1 and not link.previous:
            return
        missing = _chains(1, link.number - 1) if link.number > 1 else "an earlier key's chains are"
        if self._pruned:
            self._findings.note(place, f"{missing} taken as pruned")
        else:
            self._findings.fault(
                place,
                f"{missing} missing before this line; give the files oldest first, "
                "or use --pruned if retention removed them",
            )

    def _check_step(
        self, before: VerifiedChain, old: ChainLink, new: ChainLink, place: Place
    ) -> None:
        fault = self._findings.fault
        expected = old.number + 1 if new.key_id == old.key_id else 1
        ended = seal.is_end(before.line)
        if new.number != expected:
            fault(place, f"{_chains(expected, new.number - 1)} missing before this line")
        elif new.previous is None:
            fault(
                place,
                "the seal was set up anew here, so nothing shows that the records before are all "
                "there; verify the earlier and the later files separately",
            )
        elif ended and new.previous != before.chain.tag:
            fault(place, "this chain does not follow the one before it: chains are missing")
        elif not ended:
            self._check_interruption(before, old, new)

    def _check_interruption(self, before: VerifiedChain, old: ChainLink, new: ChainLink) -> None:
        claim, records = new.interruption, before.chain.records
        if not (
            claim
            and new.previous == before.chain.tag
            and claim.synced <= records
            and compare_digest(
                claim.proof, seal.proof_of_interruption(seal.record_key(self._seed, claim.synced))
            )
        ):
            return self._findings.fault(
                before.place, f"chain {old.number} is cut short after this line"
            )
        self._findings.interrupted += 1
        text = f"chain {old.number} was interrupted by a crash after this line"
        if claim.written > records:
            text += f"; records that had not reached the disk: {claim.written - records}"
        self._findings.note(before.place, text)


def _chains(first: int, last: int) -> str:
    return f"chain {first} is" if first == last else f"chains {first} to {last} are"
