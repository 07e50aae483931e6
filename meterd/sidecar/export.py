"""Writes the zip for a manual upload. Lines stay pending, because only a receipt moves them."""

import os
import zipfile
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from meterd.auditlog.history import History
from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import GROUP_READABLE, open_owned, storage_errors
from meterd.errors import ConfigError
from meterd.formats.messages import join_lines
from meterd.sidecar.site import Site


def write_export(site: Site, out: Path) -> int:
    """Returns the number of lines. Each has its coverage record with it."""
    folder = site.folder
    if out.exists() and not zipfile.is_zipfile(out):
        raise ConfigError(f"{out} exists and is not a zip; choose another name")
    with History(folder).locked(), storage_errors(f"write {out}"):
        # Lines that are written meanwhile have no record yet, and are left for the next time.
        due = Pending(folder).close_record()
        descriptor = open_owned(out, os.O_WRONLY | os.O_TRUNC, GROUP_READABLE)
        with (
            os.fdopen(descriptor, "wb") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            count = _add(archive, folder.history.name, folder.lines(folder.history))
            count += _add(archive, folder.pending.name, islice(folder.lines(folder.pending), due))
            for path in (folder.record_history, folder.pending_records):
                if folder.disk.size(path):
                    _add(archive, path.name, folder.lines(path))
    return count


def _add(archive: zipfile.ZipFile, name: str, texts: Iterable[str]) -> int:
    count = 0
    with archive.open(name, "w") as member:
        for text in texts:
            member.write(join_lines([text]))
            count += 1
    return count
