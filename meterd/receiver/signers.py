"""Finds which key signed each line. Worker processes import this, so it imports little.

A stream nearly always has one key. So once that is found, the rest of the stream's lines are
checked against it together, and only those that fail try the other keys. The result is in columns,
which pass between processes several times quicker than an object for each line.
"""

from binascii import a2b_base64
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from operator import attrgetter
from typing import NamedTuple

from meterd.formats.coverage import LineOrRecord, parse_line_or_record
from meterd.formats.keys import PublicKey
from meterd.formats.line import LineError, Reason, Stream

Signers = Mapping[str, Mapping[PublicKey, int | None]]
"""For each contract, its keys, and the time from which each is revoked."""

_Numbered = dict[int, LineOrRecord]
_STREAM_OF = attrgetter("contract", "instance", "type")


class Run(NamedTuple):
    """Genuine lines or records of one stream, and the fingerprint of the key that signed them."""

    stream: Stream
    mac: str
    signer: str
    counters: list[int]
    stamps: list[int]
    texts: list[str]

    @classmethod
    def of(cls, lines: Sequence[LineOrRecord], signer: str) -> "Run":
        counters, stamps, texts = (
            list(map(attrgetter(name), lines)) for name in ("counter", "stamp", "text")
        )
        return cls(lines[0].stream, lines[0].mac, signer, counters, stamps, texts)


class Checked(NamedTuple):
    """What became of some texts. `rejected` is by their position, which counts from 0."""

    runs: list[Run]
    rejected: dict[int, Reason]


def find_signers(signers: Signers, texts: Iterable[str]) -> Checked:
    runs, rejected = checked = Checked([], {})
    by_stream: dict[tuple[str, ...], _Numbered] = defaultdict(dict)
    for position, text in enumerate(texts):
        try:
            line = parse_line_or_record(text)
        except LineError as error:
            rejected[position] = error.reason
        else:
            by_stream[_STREAM_OF(line)][position] = line

    to_try = {contract: list(keys) for contract, keys in signers.items()}
    for (contract, *_), lines in by_stream.items():
        if contract not in signers:
            rejected.update(dict.fromkeys(lines, Reason.UNKNOWN_CONTRACT))
            continue
        for key, signed in _by_signer(lines, to_try[contract]):
            if key is None:
                rejected.update(dict.fromkeys(signed, Reason.BAD_SIGNATURE))
                continue
            if (since := signers[contract][key]) is not None:
                for position in [at for at, line in signed.items() if line.stamp >= since]:
                    rejected[position] = Reason.REVOKED_KEY
                    del signed[position]
            if signed:
                runs.append(Run.of(list(signed.values()), key.fingerprint))
    return checked


def _by_signer(
    lines: _Numbered, keys: list[PublicKey]
) -> Iterator[tuple[PublicKey | None, _Numbered]]:
    """Moves each key that it finds to the front of `keys`, as the next stream may well be its."""
    unclaimed = set(lines)
    for position, line in lines.items():
        if position not in unclaimed:
            continue
        if (key := line.signer(keys)) is None:
            unclaimed.remove(position)
            yield None, {position: line}
            continue
        keys.insert(0, keys.pop(keys.index(key)))
        rest = sorted(unclaimed - {position})
        parts = (lines[at].text.rpartition("|") for at in rest)
        verdicts = key.verifies_each((text.encode(), a2b_base64(sign)) for text, _, sign in parts)
        signed = {at: lines[at] for at in (position, *compress(rest, verdicts))}
        unclaimed.difference_update(signed)
        yield key, signed
