"""What became of every line that was read, in bounded memory."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from meterd.formats.line import Reason


class Discard(NamedTuple):
    """A run of lines, `first` to `last` of one file, that were discarded for one reason."""

    file: str
    first: int
    last: int
    reason: Reason

    @property
    def numbers(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"

    def __str__(self) -> str:
        return f"{self.file}:{self.numbers}: {self.reason}"


class Unreadable(NamedTuple):
    """A file or member that could not be read to its end."""

    file: str
    cause: str

    def __str__(self) -> str:
        return f"{self.file}: {self.cause}"


@dataclass
class FileCounts:
    """The numbers of valid, duplicate and discarded lines in one file, or in all of them."""

    valid: int = 0
    duplicate: int = 0
    discarded: Counter[Reason] = field(default_factory=Counter)
    records: int = 0
    """The different valid coverage records, which are not counted as lines."""

    @property
    def invalid(self) -> int:
        return self.discarded.total()


class ReadSummary:
    """The record of what was read. It counts every line, and lists the first `keep` discards.

    `listener` is called for every discard and every unreadable file, also beyond `keep`. It is
    called for the last discard at `flush`.
    """

    def __init__(
        self, *, keep: int = 1000, listener: Callable[[Discard | Unreadable], None] | None = None
    ) -> None:
        self.files: dict[str, FileCounts] = {}
        self.discards: list[Discard] = []
        self.unlisted = 0
        """Discarded lines that are counted in `files`, but are not in `discards`."""
        self.unreadable: list[Unreadable] = []
        self._keep = keep
        self._listener = listener
        self._run: Discard | None = None
        self._run_is_listed = False

    @property
    def total(self) -> FileCounts:
        total = FileCounts()
        for counts in self.files.values():
            total.valid += counts.valid
            total.duplicate += counts.duplicate
            total.records += counts.records
            total.discarded += counts.discarded
        return total

    def accept(self, file: str, *, valid: int = 0, duplicate: int = 0, records: int = 0) -> None:
        counts = self._counts(file)
        counts.valid += valid
        counts.duplicate += duplicate
        counts.records += records

    def discard(self, file: str, number: int, reason: Reason) -> None:
        self._counts(file).discarded[reason] += 1
        run = self._run
        if run and run.last + 1 == number and run.reason is reason and run.file == file:
            self._run = Discard(file, run.first, number, reason)
            if self._run_is_listed:
                self.discards[-1] = self._run
        else:
            self.flush()
            self._run = Discard(file, number, number, reason)
            self._run_is_listed = len(self.discards) < self._keep
            if self._run_is_listed:
                self.discards.append(self._run)
        self.unlisted += not self._run_is_listed

    def cannot_read(self, file: str, cause: str) -> None:
        self.unreadable.append(Unreadable(file, cause))
        if self._listener:
            self._listener(self.unreadable[-1])

    def flush(self) -> None:
        if self._run and self._listener:
            self._listener(self._run)
        self._run = None

    def _counts(self, file: str) -> FileCounts:
        if file not in self.files:
            self.files[file] = FileCounts()
        return self.files[file]
