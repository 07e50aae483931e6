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
    probing: bool = True
    probe_address: tuple[str, int] | None = None

    @property
    def address(self) -> tuple[str, int] | None:
        """Where the configuration says that the broker listens."""
        if self.probe_address or not self.broker:
            return self.probe_address
        return self.broker.host, self.broker.port
