"""The settings of the `mosquitto-log` source, as plain data."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from meterd.sources.mqtt_client import Broker

DEFAULT_GRACE = timedelta(seconds=10)


@dataclass(frozen=True)
class LogSettings:
    """Where the broker's log is, and how to read it."""

    path: Path
    broker: "Broker | None" = None
    timestamp_format: str | None = None
    grace: timedelta = DEFAULT_GRACE
