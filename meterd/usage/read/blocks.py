"""Reads a file that somebody sent into blocks of numbered rows.

A row is a line of the file. A candidate is a piece of a row that may be an audit line. Rows stay
together in one string per block, because that is cheap to send to another process. A large
plain file need not be sent at all: it is cut into extents, which each process reads for itself.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

from meterd.base.text import printable
from meterd.usage.read.decoding import candidates_in, whole_rows
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.unpacking import CHUNK_BYTES, LimitError, Limits, is_plain_text, unpack

LIMITS = Limits()

_EXTENT_BYTES = 1 << 19
_MIN_EXTENTS = 8


class Candidate(NamedTuple):
    """A line that is not blank, without padding. `file` is like `march.zip/a/audit_log.txt`."""

    file: str
    number: int
    text: str


class Block(NamedTuple):
    """About a thousand rows of one file, from row `first`: a piece of work for another process."""

    file: str
    first: int
    rows: str

    def candidates(self) -> Iterator[Candidate]:
        for number, row in enumerate(self.rows.split("\n"), self.first):
            for text in candidates_in(row):
                yield Candidate(self.file, number, text)


class Extent(NamedTuple):
    """Whole rows of a plain file, from byte `start` until `stop`. They are not numbered yet."""

    file: str
    path: Path
    inode: int
    start: int
    stop: int

    def read(self) -> bytes:
        """Raises OSError."""
        with self.path.open("rb", buffering=0) as file:
            data = os.pread(file.fileno(), self.stop - self.start, self.start)
            if os.fstat(file.fileno()).st_ino != self.inode or len(data) < self.stop - self.start:
                raise OSError("it changed while it was being read; try again")
        return data


def extents_of(path: Path, file: IO[bytes]) -> list[Extent]:
    """None at all, unless `file` is a large plain file with line feeds. Leaves it at its start."""
    status, name = os.fstat(file.fileno()), printable(str(path), 1000)
    if not stat.S_ISREG(status.st_mode) or status.st_size < _MIN_EXTENTS * _EXTENT_BYTES:
        return []
    try:
        if not is_plain_text(file.read(CHUNK_BYTES), name):
            return []
        cuts = [0]
        while cuts[-1] + 2 * _EXTENT_BYTES < status.st_size:
            file.seek(cuts[-1] + _EXTENT_BYTES)
            if not file.readline(_EXTENT_BYTES).endswith(b"\n"):
                return []
            cuts.append(file.tell())
    except OSError:
        return []  # Reading it in the usual way reports that.
    finally:
        file.seek(0)
    # A name such as /dev/stdin would mean something else in another process.
    real, spans = path.resolve(), pairwise([*cuts, status.st_size])
    return [Extent(name, real, status.st_ino, *span) for span in spans] if real.is_file() else []


def read_blocks(
    source: Path | IO[bytes], name: str, summary: ReadSummary, limits: Limits = LIMITS
) -> Iterator[Block]:
    """`source` must be seekable. What cannot be read is named in `summary.unreadable`.

    A file that is past a limit yields nothing. A damaged one yields what can still be read.
    """
    name = printable(name, 1000)
    try:
        with ExitStack() as stack:
            file = stack.enter_context(source.open("rb")) if isinstance(source, Path) else source
            for leaf in unpack(file, name, limits, summary.cannot_read):
                first = 1
                for rows in whole_rows(leaf.chunks):
                    yield Block(leaf.name, first, rows)
                    first += rows.count("\n") + 1
                if first == 1:
                    yield Block(leaf.name, 1, "")  # So that an empty file is in the summary too.
    except LimitError as error:
        summary.cannot_read(name, str(error))
    except OSError as error:
        summary.cannot_read(name, f"cannot read it: {error.strerror or error}")


def read_candidates(
    source: Path | IO[bytes], name: str, summary: ReadSummary, limits: Limits = LIMITS
) -> Iterator[Candidate]:
    """As `read_blocks`, a line at a time."""
    for block in read_blocks(source, name, summary, limits):
        yield from block.candidates()
