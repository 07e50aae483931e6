"""Opens the receiver for a command that an administrator runs."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from meterd.receiver.context import Service, open_service
from meterd.receiver.settings import read_settings


@contextlib.contextmanager
def opened(conf: Path) -> Iterator[Service]:
    with open_service(read_settings(conf)) as service:
        yield service
