"""Passwords and tokens, held so that they cannot slip into a log."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from meterd.base.text import read_text
from meterd.errors import ConfigError


@dataclass(frozen=True)
class Secret:
    """A password or token, which `repr` and `str` do not show."""

    value: str = field(repr=False)


def read_secret_file(path: Path) -> Secret:
    return Secret(read_text(path).rstrip("\n"))


def read_credential(name: str) -> Secret:
    """A secret that systemd passed in with `LoadCredential=`."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder:
        raise ConfigError(
            f'the credential "{name}" needs $CREDENTIALS_DIRECTORY; '
            f"add LoadCredential={name}:FILE to the unit, or set the variable"
        )
    return read_secret_file(Path(folder) / name)
