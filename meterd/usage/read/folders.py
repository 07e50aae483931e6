"""Finds the audit logs in a folder, which also holds keys, receipts and state.

A file is taken if it is an archive, if its name says that it is a log, or if it starts with audit
lines. Any other file that meterd did not put there is named, so that none is left out unnoticed.
"""

import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from meterd.auditlog.folder import Folder
from meterd.auditlog.pending import Pending
from meterd.base.text import printable
from meterd.errors import MeterdError
from meterd.formats.coverage import looks_like_record
from meterd.usage.read.blocks import Block
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.unpacking import CHUNK_BYTES, archive_kind

_LOG_NAMES = ("audit_log", "coverage_log")
_NAMES = Folder(Path())
# meterd's other files. Its application log quotes audit lines at DEBUG.
_OWN_LOG = re.compile(r"meterd\.log(\..*)?|trail(\.[0-9]+)?\.log(\..*)?|\..*\.new")
_NO_LOGS = {_NAMES.statements.name, _NAMES.receipts.name, _NAMES.public_key.name, "README.txt"}


def files_at(path: Path, summary: ReadSummary, skipped: Callable[[Path], None]) -> Iterator[Path]:
    """The path itself, unless it is a folder. Links are followed, and each folder is read once."""
    if str(path) == "-" or not path.is_dir():
        yield path
        return

    def unreadable(error: OSError) -> None:
        summary.cannot_read(str(error.filename), f"cannot read it: {error.strerror}")

    visited = set()
    for folder, folders, names in os.walk(path, onerror=unreadable, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        is_audit_folder = any(name.startswith(_LOG_NAMES) for name in names)
        folders[:] = sorted(f for f in folders if not (is_audit_folder and f == _NAMES.state.name))
        # An upload appends to the history before it shortens the pending file. So while a sidecar
        # runs, reading the pending file first loses no line.
        for name in sorted(names, key=lambda name: (".history." in name, name)):
            if name in _NO_LOGS or _OWN_LOG.fullmatch(name):
                continue
            file = Path(folder, name)
            try:
                if _is_log(file):
                    yield file
                else:
                    skipped(file)
            except OSError as error:
                unreadable(error)


def _is_log(file: Path) -> bool:
    if not stat.S_ISREG(file.stat().st_mode):
        return False
    with file.open("rb") as opened:
        head = opened.read(CHUNK_BYTES)
    if file.name.startswith(_LOG_NAMES) or archive_kind(head, file.name):
        return True
    return b" UTC|" in head.replace(b"\0", b"")


def open_records(folders: Sequence[Path]) -> Iterator[Block]:
    """The record of a running site's latest lines, which only its checkpoint holds so far."""
    for folder in map(Folder, folders):
        # Without it, those lines get a warning. That says more than an error about the state would.
        with suppress(MeterdError):
            for text in filter(looks_like_record, Pending(folder).records()[-1:]):
                yield Block(printable(str(folder.state), 1000), 1, text)


def records_left_out(given: Sequence[Path]) -> list[Path]:
    """The coverage logs that lie beside a given audit log, but were not given themselves."""
    named = {path.resolve() for path in given}
    logs = (path for path in given if path.name in (_NAMES.pending.name, _NAMES.history.name))
    folders = (Folder(parent) for parent in dict.fromkeys(path.parent for path in logs))
    return [
        path
        for folder in folders
        for path in (folder.record_history, folder.pending_records)
        if named.isdisjoint((path.resolve(), *path.resolve().parents))
        if path.is_file() and path.stat().st_size
    ]
