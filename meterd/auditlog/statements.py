"""The file of the vendor's statements, oldest first.

They are kept as the receiver gave them. Behind a relay a site does not have the vendor's key, so
whoever reads a statement checks it.
"""

from collections.abc import Sequence

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import storage_errors


def read_statements(folder: Folder) -> list[str]:
    with storage_errors(f"read {folder.statements}"):
        return list(folder.lines(folder.statements, max_bytes=None))


def add_statements(folder: Folder, signed: Sequence[str]) -> None:
    """The file is small and replaced whole, so a crash cannot leave half a statement in it."""
    with storage_errors(f"write {folder.statements}"), folder.lock("history"):
        folder.rewrite(folder.statements, dict.fromkeys([*read_statements(folder), *signed]))
