"""Finds the files that ship beside the code: `conf/`, `logs/` and `systemd/`."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def shipped(name: str) -> Path:
    """The wheel carries these files inside the package; a checkout has them at its top."""
    in_wheel = _PACKAGE / "_shipped"
    return (in_wheel if in_wheel.is_dir() else _PACKAGE.parent) / name
