"""Reads a file that somebody sent into blocks of numbered rows.

A row is a line of the file. A candidate is a piece of a row that may be an audit line. Rows stay
together in one string per block, because that is cheap to send to another process.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

from meterd.base.text import printable
from meterd.usage.read.decoding import candidates_in, whole_rows
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.unpacking import LimitError, Limits, unpack

LIMITS = Limits()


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
