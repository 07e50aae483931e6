"""Builds a trail from its settings."""

from pathlib import Path

from meterd.clock import Clock
from meterd.trail.recorder import Trail
from meterd.trail.settings import TrailSettings


def initialise_trail(settings: TrailSettings, key_file: Path) -> bool:
    """Makes the first key, unless the seal has one. True if `key_file` was written."""
    return False


def open_trail(settings: TrailSettings, clock: Clock | None = None, *, daemon: bool) -> Trail:
    """A command may have the trail open beside the daemon."""
    return Trail(clock=clock)
