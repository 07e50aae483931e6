"""Acra's logs: their three formats, and the rules of their chains.

In the plain text and CEF formats, the seal follows the entry as it does in meterd's trail. In the
JSON format it is a field, and what is sealed is a list of the other fields. Such a line is
rewritten as that list followed by its seal, so that one walk checks all three formats.

Less can be proven than for meterd's trail. Every chain has the same key and none names another, and
Acra's server writes some lines before it has loaded the key.
"""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from meterd.errors import FormatError
from meterd.trail.rfc5424 import BEFORE_TAG, CHAIN_NEW, END_TEXT
from meterd.trail.sealing import chain as seal
from meterd.trail.sealing.chain import Chain
from meterd.trail.verify.findings import Findings, Place
from meterd.trail.verify.walk import ChainRules, VerifiedChain, read_batches, trimmed

_END_TEXT = END_TEXT.encode()
_QUOTED = re.compile(rb'"(?>(?:[^"\\]+|\\.)*)"')
_SEAL_FIELD = re.compile(rb'(?: integrity=|"integrity":)')
_TIME = re.compile(rb'^time="[^"]+"|[ |]unixTime=[0-9.]+|delimiterunixTimedelimiter"[0-9.]+"')
_JSON_PUNCTUATION = re.compile(r"\s*([{:,}])\s*")
_JSON = json.JSONDecoder(parse_int=str, parse_float=str)


class AcraRules(ChainRules):
    """The chain rules of Acra's logs."""

    def __init__(self, keys: Sequence[bytes], findings: Findings) -> None:
        self._seeds = [seal.seed_of(key) for key in keys]
        self._findings = findings
        self._ends: dict[str, Place] = {}
        self._began_at_once = False

    def read(self, path: Path) -> Iterator[list[bytes]]:
        # The CEF format does not escape a carriage return in a value.
        for lines in read_batches(path, keep_lone_cr=True):
            yield [_from_json(line) if trimmed(line).startswith(b"{") else line for line in lines]

    def begin(self, line: bytes, place: Place, before: VerifiedChain | None) -> Chain:
        if before and not self.is_end(before.line):
            self._findings.interrupted += 1
            self._findings.fault(
                before.place,
                "the chain is interrupted here; in Acra's logs, a crash and a cut look the same",
            )
        time = _time_of(line)
        self._began_at_once = bool(before and time and time == _time_of(before.line))
        for chain in map(Chain, self._seeds):
            if chain.begin(line):
                return chain
        raise FormatError("does not match its tag: it was changed, or the key is the wrong one")

    def is_end(self, line: bytes) -> bool:
        return _marks_end(seal.entry_of(line))

    def may_precede_chain(self, line: bytes) -> bool:
        """An entry that ends a chain is always sealed, so its tag must have been removed."""
        return not _SEAL_FIELD.search(line) and _END_TEXT not in line

    def on_verified(self, lines: Sequence[bytes], place: Place, chain: Chain) -> None:
        if not self.is_end(lines[-1]):
            return
        end = Place(place.file, place.line + len(lines) - 1)
        if earlier := self._ends.get(chain.tag):
            repeats = f"this chain repeats the one that ends at {earlier}"
            # Two chains with the same text are identical. That can be honest only if the log's
            # clock has not moved since the first of them began.
            if self._began_at_once:
                self._findings.note(end, f"{repeats}, but may be genuine: no time passed")
            else:
                self._findings.fault(end, repeats)
        self._ends[chain.tag] = end


def _marks_end(entry: bytes) -> bool:
    """Users' text cannot pass for the marker, as each format quotes it or escapes it."""
    if entry.startswith(b"delimiter"):
        fields = (b"chain", b'"end"'), (b"msg", b'"%b"' % _END_TEXT)
        return all(_json_field(*field) in entry for field in fields)
    return _END_TEXT in entry and b"chain=end" in re.split(rb"[ |]", _QUOTED.sub(b'""', entry))


def _time_of(line: bytes) -> bytes | None:
    found = _TIME.search(line)
    return found[0].lstrip(b" |") if found else None


def _from_json(line: bytes) -> bytes:
    """A sealed JSON line in the form of the other formats. Any other line stays as it is."""
    try:
        fields = _json_fields(trimmed(line).decode(errors="surrogateescape"))
    except (ValueError, RecursionError):
        return line
    if b"integrity" not in fields:
        return line
    ending = BEFORE_TAG + fields.pop(b"integrity").strip(b'"')
    if fields.get(b"chain") == b'"new"':
        del fields[b"chain"]
        ending += CHAIN_NEW
    return b"".join(_json_field(*field) for field in sorted(fields.items())) + ending


def _json_field(name: bytes, value: bytes) -> bytes:
    return b"delimiter%bdelimiter%bdelimiter" % (name, value)


def _json_fields(text: str) -> dict[bytes, bytes]:
    """An object's values as they are spelt, which is how Acra sealed them. Raises ValueError."""

    def punctuation(position: int, allowed: str) -> re.Match[str]:
        found = _JSON_PUNCTUATION.match(text, position)
        if not found or found[1] not in allowed:
            raise ValueError("not an object")
        return found

    fields: dict[bytes, bytes] = {}
    mark = punctuation(0, "{")
    while mark[1] != "}":
        name, stop = _JSON.raw_decode(text, mark.end())
        start = punctuation(stop, ":").end()
        stop = _JSON.raw_decode(text, start)[1]
        key = str(name).encode(errors="surrogateescape")
        if key in fields:
            raise ValueError("a field is repeated")
        fields[key] = text[start:stop].encode(errors="surrogateescape")
        mark = punctuation(stop, ",}")
    if mark.end() < len(text):
        raise ValueError("text follows the object")
    return fields
