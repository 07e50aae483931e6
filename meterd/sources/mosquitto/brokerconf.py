"""What `mosquitto.conf` says about the log, if meterd can find and read it.

The running broker may have other settings, so this is only believed where the log is silent.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from meterd.base.text import read_small_file
from meterd.errors import ConfigError

USUAL_FILE = Path("/etc/mosquitto/mosquitto.conf")
PLUGIN_NAME = "meterd_mosquitto.so"

_DEFAULT_TYPES = frozenset({"error", "warning", "notice", "information"})


@dataclass(frozen=True)
class BrokerConfig:
    path: Path
    log_types: frozenset[str]
    connection_messages: bool
    timestamp_format: str | None
    has_plugin: bool

    def logs(self, kind: str) -> bool:
        return kind in self.log_types or "all" in self.log_types


def find_config(log: Path, named: str) -> BrokerConfig | None:
    """The file that the log names, or else the usual one, provided that it writes this log."""
    for path in (log.parent / named, USUAL_FILE) if named else (USUAL_FILE,):
        try:
            settings = list(_read_with_includes(path))
        except (ConfigError, OSError):
            continue
        files = [value[4:].strip() for key, value in settings if _names_file(key, value)]
        if any(os.path.realpath(path.parent / file) == os.path.realpath(log) for file in files):
            return _summarise(path, settings)
    return None


def _names_file(key: str, value: str) -> bool:
    return key == "log_dest" and value.startswith("file")


def _summarise(path: Path, settings: list[tuple[str, str]]) -> BrokerConfig:
    last = dict(settings)
    types = frozenset(value for key, value in settings if key == "log_type")
    plugins = (value for key, value in settings if key.endswith(("plugin", "plugin_load")))
    return BrokerConfig(
        path=path,
        log_types=types or _DEFAULT_TYPES,
        connection_messages=last.get("connection_messages") not in ("false", "0"),
        timestamp_format=last.get("log_timestamp_format"),
        has_plugin=any(plugin.endswith(PLUGIN_NAME) for plugin in plugins),
    )


def _read_with_includes(path: Path) -> Iterator[tuple[str, str]]:
    for key, value in _read(path):
        if key != "include_dir":
            yield key, value
            continue
        for included in sorted((path.parent / value).iterdir()):
            if included.suffix == ".conf":
                yield from _read(included)


def _read(path: Path) -> Iterator[tuple[str, str]]:
    if not path.is_file():
        raise FileNotFoundError(path)
    for line in os.fsdecode(read_small_file(path)).replace("\0", "").splitlines():
        key, _, value = line.strip().partition(" ")
        yield key, value.strip()
