"""Which settings differ from those last in force, by name only. It works across restarts."""

import contextlib

from meterd.sidecar.site import Site
from meterd.trail.changes import differing, digests_of


def changed_settings(site: Site) -> list[str]:
    """Also stores digests of the present settings, for next time."""
    digests = digests_of(
        site.settings,
        site.keys.signing.pem(),
        signing_key=site.keys.signing.public.fingerprint,
        receiver_key=site.receiver_keys,
        licence=site.standing().licence,
    )
    before = None
    with contextlib.suppress(OSError):
        before = site.folder.read_state("settings", lambda stored: dict(stored["digests"]))
        if before != digests:
            site.folder.write_state("settings", {"digests": digests})
    return [] if before is None else differing(before, digests)
