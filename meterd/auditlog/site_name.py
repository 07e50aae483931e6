"""The name under which a site reports, unless its settings give one.

It is random, because a key may be shared by a cluster and a MAC address by many containers.
"""

import secrets
from typing import Any

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import storage_errors
from meterd.formats.coverage import is_site_name


def new_site_name() -> str:
    return f"site-{secrets.token_hex(5)}"


def stored_site_name(folder: Folder) -> str | None:
    """None until the folder has been given one."""
    with storage_errors(f"read {folder.state}"):
        return folder.read_state("site", _build)


def keep_site_name(folder: Folder, proposed: str | None = None) -> str:
    """The folder's name. If it has none yet, it is given `proposed`, or a new one."""
    with storage_errors(f"write to {folder.state}"), folder.lock("progress"):
        if (name := stored_site_name(folder)) is None:
            name = proposed or new_site_name()
            folder.write_state("site", {"name": name})
    return name


def _build(fields: dict[str, Any]) -> str:
    name: str = fields["name"]
    if not is_site_name(name):
        raise ValueError(name)
    return name
