"""The audit folder: the name of each file in it, and how lines and state are read from them."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from meterd.base.atomic_io import Disk
from meterd.base.text import marked_encoding
from meterd.errors import ConfigError, FormatError
from meterd.formats.coverage import LineOrRecord, parse_line_or_record
from meterd.formats.line import Line, LineError, parse_line
from meterd.formats.messages import join_lines

T = TypeVar("T")
log = logging.getLogger(__name__)

STATE_VERSION = 1
_MAX_PIECE_BYTES = 1 << 16
_BYTE_ORDER_MARKS = re.compile(b"^(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)+")


@dataclass(frozen=True)
class Log:
    """A pending file, its history file, and the name of the state file that indexes that."""

    pending: Path
    history: Path
    index: str


class Folder:
    """The audit folder: the paths of its files, their locks, and how to read and write them."""

    def __init__(self, path: Path, disk: Disk | None = None) -> None:
        self.disk = disk or Disk()
        self.path = path
        self.pending = path / "audit_log.txt"
        self.history = path / "audit_log.history.txt"
        self.pending_records = path / "coverage_log.txt"
        self.record_history = path / "coverage_log.history.txt"
        self.statements = path / "statements.txt"
        self.receipts = path / "receipts.txt"
        self.public_key = path / "rsa_public_key.txt"
        self.state = path / "state"
        self.audit = Log(self.pending, self.history, "index")
        self.coverage = Log(self.pending_records, self.record_history, "coverage_index")

    def lock(self, name: str, *, wait: bool = True) -> AbstractContextManager[None]:
        """To avoid deadlock, lock in this order: daemon, upload, history, pending, progress."""
        return self.disk.lock(_child(self.state, f"{name}.lock"), wait=wait)

    def lines(
        self, path: Path, offset: int = 0, *, max_bytes: int | None = _MAX_PIECE_BYTES
    ) -> Iterator[str]:
        """A file's non-blank lines without padding, whatever an editor did to it.

        Audit lines are ASCII, so dropping zero bytes reads them from UTF-16 as well. Text that
        runs on without a line ending comes in pieces past `max_bytes`, to bound memory.
        """
        rest = b""
        for chunk in self.disk.chunks(path, offset):
            *whole, rest = (rest + chunk.replace(b"\0", b"")).replace(b"\r", b"\n").split(b"\n")
            if max_bytes and len(rest) > max_bytes:
                whole, rest = [*whole, rest], b""
            yield from _cleaned(whole)
        yield from _cleaned([rest])

    def rewrite(self, path: Path, lines: Iterable[str]) -> None:
        remaining = iter(lines)
        self.disk.replace(path, iter(lambda: join_lines(islice(remaining, 4000)), b""))

    def unfinished_tail(self, path: Path) -> bytes:
        """What follows the last line ending: nothing, after any complete write of ours."""
        size = self.disk.size(path) or 0
        if self.disk.read(path, max(0, size - 1)) in (b"", b"\n"):
            return b""
        return self.disk.read(path, max(0, size - _MAX_PIECE_BYTES)).rpartition(b"\n")[2]

    def make_appendable(self, path: Path) -> None:
        """Makes sure that the next line added starts on its own line, in the file's encoding."""
        if marked_encoding(self.disk.read(path, 0, 4)) not in (None, "utf-8"):
            self.rewrite(path, self.lines(path))
        elif self.unfinished_tail(path):
            self.disk.append(path, b"\n")

    def write_state(self, name: str, fields: Mapping[str, object]) -> None:
        text = json.dumps({"version": STATE_VERSION, **fields}, separators=(",", ":"))
        self.disk.replace(_child(self.state, f"{name}.json"), text.encode() + b"\n")

    def read_state(self, name: str, build: Callable[[dict[str, Any]], T]) -> T | None:
        """None if the file is absent or damaged: each user of state can start afresh."""
        path = _child(self.state, f"{name}.json")
        if self.disk.size(path) is None:
            return None
        try:
            fields = json.loads(self.disk.read(path))
            version = fields.pop("version")
            if version > STATE_VERSION:
                raise ConfigError(f"{path} is of version {version}, from a later meterd; upgrade")
            return build(fields)
        except (ValueError, LookupError, TypeError, AttributeError, FormatError):
            log.warning("%s is damaged, so it is ignored", path)
            return None

    def remove_state(self, name: str) -> None:
        self.disk.remove(_child(self.state, f"{name}.json"))


@lru_cache(maxsize=64)
def _child(folder: Path, name: str) -> Path:
    return folder / name


def _cleaned(lines: list[bytes]) -> Iterator[str]:
    if all(map(bytes.isascii, lines)):  # The usual case, with no step in Python for each line.
        return map(bytes.decode, filter(None, map(bytes.strip, lines)))
    stripped = (_BYTE_ORDER_MARKS.sub(b"", line).strip() for line in lines)
    return (line.decode("latin-1") for line in stripped if line)


def well_formed(texts: Iterable[str]) -> Iterator[Line]:
    for text in texts:
        try:
            yield parse_line(text)
        except LineError:
            continue


def lines_and_records(texts: Iterable[str]) -> Iterator[LineOrRecord]:
    """As `well_formed`, but with the coverage records too."""
    for text in texts:
        try:
            yield parse_line_or_record(text)
        except LineError:
            continue
