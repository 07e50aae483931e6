"""The source `mosquitto-log`, which follows the broker's log file."""

from meterd.sources.mosquitto.settings import read_settings

__all__ = ["read_settings"]
