"""Joins the tail of the log to the parser, for both the source and `meterd check`."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from meterd.sources.mosquitto.diagnostics import (
    TIME_IN_DOUBT,
    AccuracyWarning,
    BrokerConfig,
    find_config,
    find_warnings,
)
from meterd.sources.mosquitto.parser.proofs import MAX_CLOCK_ERROR_SECONDS
from meterd.sources.mosquitto.parser.reader import LogReader
from meterd.sources.mosquitto.parser.scanner import Scanner
from meterd.sources.mosquitto.parser.timestamps import TimestampParser
from meterd.sources.mosquitto.settings import LogSettings
from meterd.sources.mosquitto.tail import Gap, LogTail
from meterd.sources.mosquitto.wrappers import Text, Unwrapper

# Version 0.1 knew no wrappers, and took their text for a part of the timestamps and the ids.
_MISREAD = "the earlier lines of the log were read without taking off their wrapper"


class LogFile:
    """A broker's log file, read up to some position, with what the parser has learnt from it."""

    def __init__(self, settings: LogSettings, own: Collection[str]) -> None:
        self._settings = settings
        self._grace = settings.grace.total_seconds()
        self.tail = LogTail(settings.path)
        self.timestamps = TimestampParser(settings.timestamp_format)
        self.reader = LogReader(own=own, grace=self._grace)
        self.reader.before_time_passes = self._judge_stretch
        self.config: BrokerConfig | None = None
        self.billed_from = math.inf
        """The lines before this time only tell who is connected."""
        self._past_warnings: dict[AccuracyWarning, None] = {}
        self._latest = 0.0
        self._unwrapper = Unwrapper()
        self._scanner = Scanner(self.reader, self.timestamps)
        self._config_of: tuple[str, float] | None = None

    def state(self) -> dict[str, Any]:
        return {
            "file": self.tail.state(),
            "wrapper": self._unwrapper.state(),
            "stamps": self.timestamps.state(),
            "reader": self.reader.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.tail.restore(state["file"])
        if "wrapper" in state:
            self._unwrapper.restore(state["wrapper"])
        self.timestamps.restore(state["stamps"])
        self.reader.restore(state["reader"])

    def read_block(self, untimed: float) -> bool:
        """Reads on a little, and says whether there was anything. May raise OSError."""
        self._read_config()
        block = self.tail.read()
        for piece in self._unwrap(block) if block else ():
            if isinstance(piece, Text):
                if piece.time and self.timestamps.unreadable:
                    self.reader.lifecycle.lose_track(_MISREAD)
                    self.timestamps.reopen()
                self.timestamps.begin_lines(piece.time, has_zone=piece.has_zone)
                self._scanner.scan(piece.lines, piece.time or untimed)
            elif piece.brief:
                self.reader.broker.doubt = piece.reason
            else:
                self.reader.lifecycle.lose_track(piece.reason)
        return block is not None

    def _unwrap(self, block: bytes | Gap) -> Iterable[Text | Gap]:
        if isinstance(block, Gap):
            return [block]
        if self.timestamps.is_absent and not self._unwrapper.is_wrapped:
            return [Text(block)]  # A client could make its line look like a wrapper's.
        return self._unwrapper.unwrap(block, self.tail.modified)

    def consult_config(self) -> None:
        """At the end of the log, takes from the broker's settings what the log did not show."""
        self._read_config()
        broker, config = self.reader.broker, self.config
        if not config or broker.running is False:
            return
        if broker.connects is None and not config.logs_connects:
            self.reader.lifecycle.hide_connects(broker.alive_at)

    def is_set_to_hide_connects(self) -> bool:
        """By the broker's settings as they are now, for a start that the log does not show."""
        self._config_of = None
        self._read_config()
        return self.config is not None and not self.config.logs_connects

    def warnings(self) -> list[AccuracyWarning]:
        return find_warnings(
            self.reader.broker,
            self.config,
            no_timestamps=self.timestamps.unreadable,
            grace=self._grace,
            is_unsure=bool(self.reader.clients.table.unsure),
        )

    def take_past_warnings(self) -> list[AccuracyWarning]:
        """Those that held for some of the time read since the last call, and may hold no more."""
        warnings, self._past_warnings = list(self._past_warnings), {}
        return warnings

    def _judge_stretch(self, end: float) -> None:
        """Notes the doubts about the time from the broker's last line to its next, at `end`."""
        reader, broker, latest = self.reader, self.reader.broker, self._latest
        self._latest = min(max(latest, end), reader.proofs.now)
        if end <= max(self.billed_from, latest) or reader.lifecycle.blind or not broker.alive_at:
            return
        self._past_warnings |= dict.fromkeys(self.warnings())
        went_back = broker.alive_at < latest - MAX_CLOCK_ERROR_SECONDS and broker.running
        is_silent = end > broker.alive_at + broker.longest_silence + MAX_CLOCK_ERROR_SECONDS
        if went_back or (is_silent and broker.debug and reader.clients.table.entries):
            self._past_warnings[TIME_IN_DOUBT] = None

    def find_refusal(self) -> str | None:
        """Says so if the log may not be opened again, although the open file can still be read."""
        try:
            self.tail.open_log().close()
        except OSError as error:
            return self.explain(error) if isinstance(error, PermissionError) else None
        return None

    def explain(self, error: OSError) -> str:
        """Why the log cannot be read, and the fix."""
        path = self._settings.path
        if isinstance(error, FileNotFoundError):
            return (
                f'{path} does not exist; set "log_dest file {path}" in mosquitto.conf, '
                "or correct source.path"
            )
        if isinstance(error, PermissionError):
            return (
                f"{path} may not be read by meterd's user; "
                'see "Letting meterd read the log" in docs/mosquitto.md'
            )
        return f"{path} cannot be read: {error.strerror or error}; correct source.path"

    def _read_config(self) -> None:
        broker = self.reader.broker
        if self._config_of == (broker.config_file, broker.configured_at):
            return
        self._config_of = (broker.config_file, broker.configured_at)
        named = broker.config_file.encode("latin-1").decode(errors="surrogateescape")
        self.config = config = find_config(self._settings.path, named)
        if config and config.timestamp_format and not self._settings.timestamp_format:
            self.timestamps.expect(config.timestamp_format)
        # The plugin announces itself at the broker's start, which the log may not reach.
        if config and config.has_plugin and broker.running is None and not broker.plugin:
            broker.plugin = "publish"
