"""Opens a site for a command that may be running beside the daemon."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from meterd.config.logging import start_logging
from meterd.sidecar.site import Site
from meterd.trail.api import Trail
from meterd.trail.factory import open_trail

log = logging.getLogger("meterd.settings")


@contextlib.contextmanager
def open_site(conf: Path) -> Iterator[tuple[Site, Trail]]:
    site = Site.load(conf, need_secrets=False)
    site.make_folders()
    start_logging(site.settings.logging, daemon=False)
    for warning in site.settings.warnings:
        log.warning("%s", warning)
    with contextlib.closing(open_trail(site.settings.trail, daemon=False)) as trail:
        yield site, trail
