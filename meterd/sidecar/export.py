"""Writes the zip for a manual upload. Lines stay pending, because only a receipt moves them."""

import os
import zipfile
from pathlib import Path

from meterd.auditlog.history import History
from meterd.base.atomic_io import GROUP_READABLE, open_owned, storage_errors
from meterd.errors import ConfigError
from meterd.formats.messages import join_lines
from meterd.sidecar.site import Site


def write_export(site: Site, out: Path) -> int:
    """Returns the number of lines."""
    folder, count = site.folder, 0
    if out.exists() and not zipfile.is_zipfile(out):
        raise ConfigError(f"{out} exists and is not a zip; choose another name")
    with History(folder).locked(), storage_errors(f"write {out}"):
        descriptor = open_owned(out, os.O_WRONLY | os.O_TRUNC, GROUP_READABLE)
        with (
            os.fdopen(descriptor, "wb") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            for path in (folder.history, folder.pending):
                with archive.open(path.name, "w") as member:
                    for text in folder.lines(path):
                        member.write(join_lines([text]))
                        count += 1
    return count
