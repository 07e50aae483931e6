"""Finds the broker settings that make the count inexact, and says how to fix them.

The log itself is the best evidence of how the broker is set up. `mosquitto.conf` is read too, if
meterd can find it. The running broker may have other settings than that file, so the file is
believed only where the log has shown nothing.
"""

import ipaddress
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from meterd.base.clock import format_duration
from meterd.base.text import read_small_file
from meterd.errors import ConfigError
from meterd.metering.causes import Cause
from meterd.sources.mosquitto.parser.broker_state import BrokerState

USUAL_FILE = Path("/etc/mosquitto/mosquitto.conf")
PLUGIN_NAME = "meterd_mosquitto.so"

_DEFAULT_TYPES = frozenset({"error", "warning", "notice", "information"})
_ONE_WORD = frozenset({"log_type", "connection_messages", "protocol"})
_DEFAULT_PORT = 1883


@dataclass(frozen=True)
class ConfiguredListener:
    """A TCP listener in `mosquitto.conf`. `host` is empty if it has no address of its own."""

    port: int
    host: str = ""
    is_silent: bool = False
    """It may not log a connection on which nothing is sent."""


@dataclass(frozen=True)
class BrokerConfig:
    """What `mosquitto.conf` and the files that it includes say about the log and the listeners."""

    path: Path
    log_types: frozenset[str]
    connection_messages: bool
    timestamp_format: str | None
    has_plugin: bool
    listeners: tuple[ConfiguredListener, ...] = ()

    def logs(self, kind: str) -> bool:
        return kind in self.log_types or "all" in self.log_types

    @property
    def logs_connects(self) -> bool:
        return self.logs("notice") and self.connection_messages

    def may_listen_at(self, host: str, port: int) -> bool:
        """False if it binds this port only to other addresses."""
        hosts = [listener.host for listener in self.listeners if listener.port == port]
        return not hosts or any(_may_resolve_to(configured, host) for configured in hosts)


def _may_resolve_to(name: str, host: str) -> bool:
    address = ipaddress.ip_address(host)
    try:
        return ipaddress.ip_address(name) == address
    except ValueError:
        return address.is_loopback if name == "localhost" else True


def find_config(log: Path, named: str) -> BrokerConfig | None:
    """The file that the log names, or else the usual one, provided that it is this broker's.

    A file is the broker's if it sends the log here. So is one that the log names by its full path,
    unless that is the usual path, which a broker in a container may have as well.
    """
    for path in (log.parent / named, USUAL_FILE) if named else (USUAL_FILE,):
        try:
            settings = list(read_with_includes(path))
        except (ConfigError, OSError):
            continue
        files = [value[4:].strip() for key, value in settings if _names_file(key, value)]
        is_here = any(os.path.realpath(path.parent / at) == os.path.realpath(log) for at in files)
        is_passed_on = ("log_dest", "syslog") in settings or not files
        if is_here or (path == Path(named) and (path != USUAL_FILE or is_passed_on)):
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
        listeners=_list_listeners(settings),
    )


def _list_listeners(settings: list[tuple[str, str]]) -> tuple[ConfiguredListener, ...]:
    listeners: list[ConfiguredListener] = []
    for key, value in settings:
        port, _, host = value.partition(" ")
        if key in ("listener", "port") and port.isdecimal() and len(port) < 6:
            listeners.append(ConfiguredListener(int(port), host.strip()))
        elif listeners and (
            key == "enable_proxy_protocol" or (key == "protocol" and value != "mqtt")
        ):
            listeners[-1] = replace(listeners[-1], is_silent=True)
    if not listeners:
        return (ConfiguredListener(_DEFAULT_PORT),)
    return tuple(listener for listener in listeners if listener.port)


def read_with_includes(path: Path) -> Iterator[tuple[str, str]]:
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
        # The broker ignores what follows the one word that it wants, such as a comment.
        yield key, value.strip().partition(" ")[0] if key in _ONE_WORD else value.strip()


@dataclass(frozen=True)
class AccuracyWarning:
    """A reason why the count is not exact, with its fix.

    There is no `fix` for what is past, or for a limit of a set-up that we recommend.
    """

    reason: str
    fix: str = ""
    cause: Cause = Cause.OTHER

    def __str__(self) -> str:
        return f"{self.reason}; {self.fix}" if self.fix else self.reason


_AFTER_A_GAP = AccuracyWarning(
    "the log has had a gap, so each earlier client counts again only once it shows in the log",
    "this ends when all have had to ping, and no idle one is left from before the gap",
    Cause.OLDER_SESSIONS,
)
_AFTER_A_GAP_WITHOUT_PINGS = replace(_AFTER_A_GAP, fix="this ends when the broker next starts")
_BEFORE_DEBUG = AccuracyWarning(
    "some clients connected while the log hid their requests, and may be counted wrongly",
    "this ends when the broker next starts",
    Cause.OLDER_SESSIONS,
)
CLOCK_OFF = AccuracyWarning(
    "the times in the broker's log differ from meterd's clock, so sessions fall in the wrong slots",
    "set both clocks right, and check the time zone if the log has local times",
    Cause.LOSS_UNDETECTABLE,
)
TIME_IN_DOUBT = AccuracyWarning(
    "the log's time goes back, or passes with no ping from the connected clients, so the broker's "
    "clock was changed, the broker was frozen, or lines were lost",
    cause=Cause.LOSS_UNDETECTABLE,
)


def not_probed(trouble: str, fix: str) -> AccuracyWarning:
    reason = f"{trouble}, so a quiet log is believed without proof"
    return AccuracyWarning(reason, fix, Cause.NOT_PROBED)


def find_warnings(
    broker: BrokerState,
    config: BrokerConfig | None,
    *,
    no_timestamps: bool,
    grace: float,
    is_unsure: bool = False,
) -> list[AccuracyWarning]:
    """`is_unsure` says that some prestarted session may have made a request unseen."""
    conf = str(config.path) if config else "mosquitto.conf"
    warnings = []
    debug = config.logs("debug") if broker.debug is None and config else broker.debug
    if debug is False:
        warnings += _without_debug(broker, config, conf, grace)
    elif broker.reloaded_without_debug and broker.running is not False:
        warnings.append(_BEFORE_DEBUG)
    if no_timestamps:
        warnings.append(
            AccuracyWarning(
                "the log has no timestamps that meterd can read, so it times lines as they "
                "arrive, and cannot bill the time for which it was stopped",
                f'set "log_timestamp true" in {conf} and remove log_timestamp_format, '
                "or copy that format to source.timestamp_format",
                Cause.POLLED,
            )
        )
    if config and not config.logs("information") and not broker.configured_at:
        warnings.append(
            AccuracyWarning(
                "the broker does not log its starts and stops",
                f'add "log_type information" to {conf}, and restart the broker',
                Cause.LOSS_UNDETECTABLE,
            )
        )
    elif broker.interrupted:
        if is_unsure or not (debug and broker.all_have_shown):
            warnings.append(_AFTER_A_GAP if debug else _AFTER_A_GAP_WITHOUT_PINGS)
    elif broker.running is not False and not broker.complete:
        warnings.append(
            AccuracyWarning(
                "the log does not reach back to the broker's start, so clients that connected "
                "earlier count only once they show in it",
                "this ends when the broker next starts",
                Cause.OLDER_SESSIONS,
            )
        )
    if broker.doubt:
        warnings.append(
            AccuracyWarning(
                broker.doubt,
                "the count may be off until the broker next starts",
                Cause.LOSS_UNDETECTABLE,
            )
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
            f'add the line "log_type all" to {conf} and restart the broker, '
            "or use meterd's plugin for a busy broker (docs/mosquitto-plugin.md)",
            Cause.PRESTARTED_COUNTED,
        )
    elif broker.plugin == "request":
        warning = AccuracyWarning(
            "the plugin does not see requests that the broker refuses", cause=Cause.REQUESTS_UNSEEN
        )
    elif subscribes:
        warning = AccuracyWarning(
            "the plugin does not see unsubscribes or refused requests", cause=Cause.REQUESTS_UNSEEN
        )
    else:
        warning = AccuracyWarning(
            "the log shows no subscribes, so a client that only subscribes does not count",
            f'add "log_type subscribe" to {conf}, with a log_type line each for error, warning, '
            "notice and information",
            Cause.REQUESTS_UNSEEN,
        )
    if not (broker.unsubscribes or (config and config.logs("unsubscribe"))):
        return [warning]
    imitable = AccuracyWarning(
        "without debug lines, unsubscribes in the log let a client imitate the broker's own lines",
        f'remove "log_type unsubscribe" from {conf}, or add "log_type all"',
        Cause.LOSS_UNDETECTABLE,
    )
    return [warning, imitable]
