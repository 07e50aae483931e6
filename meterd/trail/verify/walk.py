"""Reads sealed files in order and checks every tag.

Within a chain, our seal and Acra's are the same. `ChainRules` holds what differs: which key begins
a chain, and which chain may follow which. After a fault, the walk resumes at the next chain.

A file may have been compressed or saved by an editor on its way to the auditor. Lines are first
checked in batches exactly as they are, which is fast. Only a line that fails is trimmed and looked
at alone.
"""

import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from meterd.base.text import marked_encoding, printable
from meterd.errors import FormatError
from meterd.trail.rfc5424 import CHAIN_NEW
from meterd.trail.sealing import chain as seal
from meterd.trail.sealing.chain import Chain
from meterd.trail.verify.findings import Findings, Place

_MAX_LINE_BYTES = 16 << 20
"""Ours are far shorter, but Acra sets no bound."""

_CHUNK_CHARACTERS = 1 << 18
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"PK\x03\x04", b"\xfd7zXZ\x00", b"\x28\xb5\x2f\xfd", b"BZh")


@dataclass
class VerifiedChain:
    """A chain as far as it is verified. `place` and `line` are those of its latest record."""

    chain: Chain
    place: Place
    line: bytes


class ChainRules:
    """The rules by which chains begin, end and follow each other in one kind of log."""

    def read(self, path: Path) -> Iterator[list[bytes]]:
        """The file's lines, each with its seal at the end."""
        return read_batches(path)

    def begin(self, line: bytes, place: Place, before: VerifiedChain | None) -> Chain:
        """The chain that the line begins. Raises FormatError with the rest of a sentence.

        `before` is None for the first chain, and after a fault.
        """
        raise NotImplementedError

    def is_end(self, line: bytes) -> bool:
        raise NotImplementedError

    def may_precede_chain(self, line: bytes) -> bool:
        """Whether the writer may have logged this line, with no seal, before a chain began."""
        return False

    def on_verified(self, lines: Sequence[bytes], place: Place, chain: Chain) -> None:
        """Is given verified lines. `place` is that of the first, and `chain` is after the last."""


class Walker:
    """Checks the tags of a series of files, and adds what it finds to `findings`."""

    def __init__(self, rules: ChainRules, findings: Findings) -> None:
        self._rules = rules
        self._findings = findings
        self._current: VerifiedChain | None = None
        self._skipping = False

    def walk(self, paths: Sequence[Path], *, live: bool) -> None:
        for path in paths:
            self._read(path)
        if (last := self._current) and not self._rules.is_end(last.line):
            if live:
                self._findings.note(last.place, "the last chain is still open")
            else:
                self._findings.fault(
                    last.place,
                    "the last chain has no end, so its tail may have been cut; "
                    "if it is still being written, use --live",
                )

    def _read(self, path: Path) -> None:
        name, number, empty = printable(str(path), 1000), 1, True
        try:
            for lines in self._rules.read(path):
                self._check(lines, name, number)
                number += len(lines)
                empty = empty and not any(map(trimmed, lines))
        except FormatError as error:
            self._findings.fault(Place(name, number), str(error))
            self._current, self._skipping = None, True
        else:
            if empty:
                self._findings.fault(Place(name, 1), "the file is empty")

    def _check(self, lines: list[bytes], name: str, first: int) -> None:
        index = 0
        while index < len(lines):
            if self._current:
                stop = self._current.chain.follow(lines, index)
                if stop > index:
                    self._accept(self._current.chain, lines[index:stop], Place(name, first + index))
                    index = stop
                    continue
            if line := trimmed(lines[index]):
                self._check_unusual(line, Place(name, first + index))
            index += 1

    def _check_unusual(self, line: bytes, place: Place) -> None:
        before = self._current
        if line.endswith(CHAIN_NEW):
            try:
                chain = self._rules.begin(line, place, before)
            except FormatError as error:
                return self._skip_chain(place, str(error))
            self._findings.chains += 1
            self._accept(chain, [line], place)
        elif before and before.chain.follow([line]):
            self._accept(before.chain, [line], place)
        elif self._skipping:
            return
        elif (not before or self._rules.is_end(before.line)) and self._rules.may_precede_chain(
            line
        ):
            self._findings.unsealed += 1
            self._findings.note(place, "this line is outside the chains, so nothing proves it")
        else:
            self._skip_chain(place, self._cause(line, before))

    def _cause(self, line: bytes, before: VerifiedChain | None) -> str:
        if not seal.tag_of(line):
            return "has no whole tag: it was stripped or cut short, or the line was inserted"
        if not before or self._rules.is_end(before.line):
            return "is not the first record of a chain: what came before it is missing"
        return "does not match its tag: it was changed, or lines were added, removed or moved here"

    def _accept(self, chain: Chain, lines: list[bytes], place: Place) -> None:
        self._findings.records += len(lines)
        last = Place(place.file, place.line + len(lines) - 1)
        self._current, self._skipping = VerifiedChain(chain, last, lines[-1]), False
        self._rules.on_verified(lines, place, chain)

    def _skip_chain(self, place: Place, why: str) -> None:
        self._findings.fault(place, f"this line {why}")
        self._current, self._skipping = None, True


def read_batches(path: Path, *, keep_lone_cr: bool = False) -> Iterator[list[bytes]]:
    """Every line, without its ending. Raises FormatError with the rest of a sentence.

    With `keep_lone_cr`, a carriage return ends a line only in a file that has no line feeds.
    """
    try:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            if file.peek(2).startswith(_GZIP):
                file = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=file)))
            yield from _batches(file, keep_lone_cr)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise FormatError("the gzip file is damaged or cut short") from None
    except OSError as error:
        raise FormatError(f"cannot read the file: {error.strerror or error}") from None


def trimmed(line: bytes) -> bytes:
    """Without what an editor may put around a line: a byte-order mark, blanks, and Ctrl-Z."""
    return line.removeprefix(b"\xef\xbb\xbf").strip(b" \t\x1a")


def _batches(file: io.BufferedReader, keep_lone_cr: bool) -> Iterator[list[bytes]]:
    head = file.peek(6)
    if head.startswith(_ARCHIVES):
        raise FormatError("the file is an archive; unpack it, as only gzip is read directly")
    encoding = marked_encoding(head) or "utf-8"
    # Latin-1 leaves every byte as it is, and we still get all kinds of line ending.
    source, target = ("latin-1", "latin-1") if encoding == "utf-8" else (encoding, "utf-8")
    rest = b""
    newline = "" if keep_lone_cr and b"\n" in head else None
    with io.TextIOWrapper(file, source, "replace", newline) as text:
        while chunk := text.read(_CHUNK_CHARACTERS):
            *lines, rest = (rest + chunk.encode(target)).replace(b"\r\n", b"\n").split(b"\n")
            yield lines
            if len(rest) > _MAX_LINE_BYTES:
                raise FormatError("the line is longer than 16 MiB; is it the right file?")
    if rest:
        yield [rest]
