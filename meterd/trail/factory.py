"""Builds a trail from its settings."""

from pathlib import Path

from meterd.base.clock import Clock
from meterd.trail.api import Sink, Trail
from meterd.trail.outputs.queue import Console, Forwarder
from meterd.trail.outputs.unsent import UnsentNotes
from meterd.trail.sealing.keys import install_new_key
from meterd.trail.sealing.sink import SealedFile
from meterd.trail.settings import TrailSettings

_CONSOLE_QUEUE_RECORDS = 10_000


def initialise_trail(settings: TrailSettings, key_file: Path) -> bool:
    """Makes the first key, unless the seal has one. True if `key_file` was written."""
    if settings.state.exists() or key_file.exists():
        return False
    install_new_key(settings, key_file)
    return True


def open_trail(settings: TrailSettings, clock: Clock | None = None, *, daemon: bool) -> Trail:
    """The trail with its configured sinks. A command may open it while the daemon runs."""
    clock = clock or Clock()
    sinks: list[Sink] = []
    if settings.file:
        sinks.append(SealedFile(settings.file, settings, clock, daemon=daemon))
    if settings.console:
        sinks.append(Forwarder(Console(), settings.heading, clock, _CONSOLE_QUEUE_RECORDS))
    if server := settings.syslog:
        from meterd.trail.outputs.syslog import syslog_output

        notes = UnsentNotes(settings.state.parent)
        sinks.append(Forwarder(syslog_output(server), settings.heading, clock, server.queue, notes))
    return Trail(sinks, clock, flood_limit=settings.flood_limit)
