"""Finds the broker settings that make the count inexact, and says how to fix them.

The log itself is the best evidence of how the broker is set up. `mosquitto.conf` is read too, if
meterd can find it. The running broker may have other settings than that file, so the file is
believed only where the log has shown nothing.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from meterd.base.clock import format_duration
from meterd.base.text import read_small_file
from meterd.errors import ConfigError
from meterd.sources.mosquitto.parser.broker_state import BrokerState

USUAL_FILE = Path("/etc/mosquitto/mosquitto.conf")
PLUGIN_NAME = "meterd_mosquitto.so"

_DEFAULT_TYPES = frozenset({"error", "warning", "notice", "information"})

PORT_NOT_VISIBLE = (
    "meterd cannot see the broker's port, so it would notice a crash only when the broker next "
    "starts; set source.broker to its mqtt:// URL"
)


@dataclass(frozen=True)
class BrokerConfig:
    """What `mosquitto.conf` and the files that it includes say about the log."""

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


@dataclass(frozen=True)
class AccuracyWarning:
    """A reason why the count is not exact, with its fix.

    There is no `fix` for a limit that comes with a set-up that we recommend.
    """

    reason: str
    fix: str = ""

    def __str__(self) -> str:
        return f"{self.reason}; {self.fix}" if self.fix else self.reason


def find_warnings(
    broker: BrokerState, config: BrokerConfig | None, *, no_timestamps: bool, grace: float
) -> list[AccuracyWarning]:
    conf = str(config.path) if config else "mosquitto.conf"
    warnings = []
    debug = config.logs("debug") if broker.debug is None and config else broker.debug
    if debug is False:
        warnings += _without_debug(broker, config, conf, grace)
    if no_timestamps:
        warnings.append(
            AccuracyWarning(
                "the log has no timestamps that meterd can read, so it times lines as they "
                "arrive, and cannot bill the time for which it was stopped",
                f'set "log_timestamp true" in {conf} and remove log_timestamp_format, '
                "or copy that format to source.timestamp_format",
            )
        )
    if config and not config.logs("information") and not broker.configured_at:
        warnings.append(
            AccuracyWarning(
                "the broker does not log its starts and stops",
                f'add "log_type information" to {conf}, and restart the broker',
            )
        )
    elif broker.running is not False and not broker.complete:
        warnings.append(
            AccuracyWarning(
                "the log does not reach back to the broker's start, so clients that connected "
                "earlier count only once they show in it",
                "this ends when the broker next starts",
            )
        )
    if broker.doubt:
        warnings.append(
            AccuracyWarning(broker.doubt, "the count may be off until the broker next starts")
        )
    return warnings


def _without_debug(
    broker: BrokerState, config: BrokerConfig | None, conf: str, grace: float
) -> list[AccuracyWarning]:
    subscribes = broker.subscribes or (config is not None and config.logs("subscribe"))
    if not broker.plugin:
        warning = AccuracyWarning(
            f"the broker's log hides {'publishes' if subscribes else 'requests'}, so a connection "
            f"counts after {format_duration(grace)} even if it is idle",
            f'add the line "log_type all" to {conf} and reload the broker, '
            'or for a busy broker run "meterd mosquitto-plugin build"',
        )
    elif broker.plugin == "request":
        warning = AccuracyWarning("the plugin does not see requests that the broker refuses")
    elif subscribes:
        warning = AccuracyWarning(
            "the plugin does not see unsubscribes or refused requests, "
            "and a persistent session counts from its connect"
        )
    else:
        warning = AccuracyWarning(
            "the log shows no subscribes, so a client that only subscribes does not count",
            f'add "log_type subscribe" to {conf}, with a log_type line each for error, warning, '
            "notice and information",
        )
    if not (broker.unsubscribes or (config and config.logs("unsubscribe"))):
        return [warning]
    imitable = AccuracyWarning(
        "without debug lines, unsubscribes in the log let a client imitate the broker's own lines",
        f'remove "log_type unsubscribe" from {conf}, or add "log_type all"',
    )
    return [warning, imitable]
