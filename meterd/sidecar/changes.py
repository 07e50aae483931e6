"""Finds the names of the settings that differ from those last in force.

A keyed digest of each setting is stored in the audit folder. The comparison therefore works across
restarts, although no value, and so no password, is stored.
"""

import secrets

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import PRIVATE
from meterd.config.diff import differing, digests_of
from meterd.sidecar.site import Site


def changed_settings(site: Site) -> list[str]:
    """Returns the names, and stores digests of the present settings for next time."""
    changed = []
    try:
        digests = digests_of(
            site.settings,
            _digest_key(site.folder),
            signing_key=site.keys.signing.public.fingerprint,
            receiver_key=site.receiver_keys,
            licence=site.licence_status().licence,
        )
        before = site.folder.read_state("settings", lambda stored: dict(stored["digests"]))
        if before is not None:
            changed = differing(before, digests, site.settings)
        if before != digests:
            site.folder.write_state("settings", {"digests": digests})
    except OSError:
        pass  # A full disk must not stop the start. The next one compares again.
    return changed


def _digest_key(folder: Folder) -> str:
    """A key of its own. With the signing key, a rotation would make passwords seem changed."""
    path = folder.state / "settings.key"
    if not folder.disk.size(path):
        folder.disk.replace(path, secrets.token_hex(32).encode(), PRIVATE)
    return folder.disk.read(path).hex()
