"""Splits the timestamp from a line of the log, and tells the time that it names.

A log has one style at a time, which is kept until the broker's own lines show another. To judge
each line by itself would let a client supply a timestamp in a log that has none.

Where a wrapper gives a time as well, the broker's own comes first, since a line may wait in a
buffer before the wrapper gets it. The wrapper's time serves for a line that has none, and tells the
zone of a local time.
"""

import contextlib
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from meterd.sources.mosquitto.parser.patterns import MAX_WHOLE_BYTES

_UNMISTAKABLE_LINE = re.compile(
    r"(|.{1,100}?: )(?:mosquitto version \d\S* (?:starting|running)"
    r"|New connection from \S+ on port \d+\.)"
)
_KNOWN_START = re.compile(r"(|.{1,100}?: )(?:New |Client |Received |Sending |mosquitto version )")
_EPOCH = re.compile(r"\[?([0-9]{9,11})\]?")
_YEAR_FIRST = re.compile(
    r"\[?(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)[T _-]{0,3}(\d\d)[:.-]?(\d\d)[:.-]?(\d\d)"
    r" ?(Z|UTC|GMT|[+-]\d\d:?\d\d)? ?[A-Z]{0,5}\]?"
)
_WITH_MONTH_NAME = ("%a %b %d %H:%M:%S %Y", "%d/%b/%Y:%H:%M:%S %z", "%a, %d %b %Y %H:%M:%S %z")
# What strftime knows and Python's strptime does not.
_SPELT_OUT = {
    "%F": "%Y-%m-%d",
    "%T": "%H:%M:%S",
    "%D": "%m/%d/%y",
    "%R": "%H:%M",
    "%r": "%I:%M:%S %p",
    "%e": "%d",
    "%k": "%H",
    "%l": "%I",
    "%h": "%b",
    "%t": "\t",
}
_ZONE_STEP_SECONDS = 900
_FRESH_SECONDS = 5
_MAX_CLOCK_DIFFERENCE_SECONDS = 60
_MAX_ZONE_SHIFT_SECONDS = 26 * 3600


def strptime_format(strftime_format: str) -> str | None:
    """The format as Python reads it, or None unless it gives both the date and the second."""
    plain = re.sub(r"%[-_0^EO]+(?=\w)", "%", strftime_format)
    spelt = re.sub("%.", lambda code: _SPELT_OUT.get(code[0], code[0]), plain)
    sample = datetime.fromisoformat("2031-11-28T19:47:53+00:00")
    with contextlib.suppress(ValueError, re.error):
        read = datetime.strptime(sample.strftime(spelt), spelt)  # noqa: DTZ007
        if read.timetuple()[:6] == sample.timetuple()[:6]:
            return spelt
    return None


class TimestampParser:
    """Learns the log's style of timestamp, and splits each line into its time and message."""

    def __init__(self, strftime_format: str | None = None) -> None:
        self.time: float | None = None
        """Of the line last split. None if it has no timestamp, or one that cannot be read."""
        self.prefix = "\n"
        """What was split from that line. A line that begins with it has the same time."""
        self.zone_shift = 0
        """Seconds to add to local times, for a broker in another time zone."""
        self.read_until = 0.0
        """The log was read to its end at about this time, so no later line is much older."""
        self._separators: int | None = None
        self._is_open = True
        self._is_local = False
        self._wrapper_time: float | None = None
        self._wrapper_has_zone = False
        self._last_lines_after: float | None = None
        self._formats: tuple[str, ...] = _WITH_MONTH_NAME
        if strftime_format:
            self.expect(strftime_format)

    def state(self) -> dict[str, Any]:
        return {
            "separators": self._separators,
            "open": self._is_open,
            "zone_shift": self.zone_shift,
            "time": self.time,
            "read_until": self.read_until,
            "wrapper_time": self._wrapper_time,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._separators, self.zone_shift = state["separators"], state["zone_shift"]
        self._is_open, self.time = state["open"], state["time"]
        self.read_until, self._wrapper_time = state["read_until"], state.get("wrapper_time")

    @property
    def unreadable(self) -> bool:
        """The log has shown its style, and that gives no times."""
        return self._separators is not None and self.time is None and self._wrapper_time is None

    @property
    def is_absent(self) -> bool:
        """The broker writes no timestamp, so a line may begin with a client's own text."""
        return self._separators == 0 and not self._is_open

    def begin_lines(self, wrapper_time: float | None, *, has_zone: bool) -> None:
        """Some of the broker's lines follow, which a wrapper may have given a time."""
        self._wrapper_time, self._wrapper_has_zone = wrapper_time, has_zone
        self._last_lines_after = self.read_until

    def expect(self, strftime_format: str) -> None:
        spelt = strptime_format(strftime_format)
        if spelt and spelt not in self._formats:
            self._formats = (spelt, *self._formats)
            if self._separators:
                self.time = self._parse(self.prefix[:-2]) or self.time

    def split(self, line: str) -> str | None:
        """The message, or None for a line that is not in the log's style."""
        if line.startswith(self.prefix):
            return line[len(self.prefix) :]
        if self._is_open:
            self._guess_style(line)
        if self._separators is None:
            return None
        *stamp, message = line.split(": ", self._separators)
        time = self._parse(": ".join(stamp))
        if len(stamp) != self._separators or (time is None and self.time is not None):
            return self.split(line) if self.restyle(line) else None
        self.prefix, self.time = line[: len(line) - len(message)], time
        if self._is_open:
            self.prefix = "\n"
        return message

    def time_of(self, prefix: str) -> float:
        """The time that a prefix in the log's style names, or 0."""
        return self._parse(prefix[:-2]) or 0

    def reopen(self) -> None:
        """The broker has read its settings again, so the next lines may have another style."""
        self._is_open, self.prefix = True, "\n"

    def restyle(self, line: str) -> bool:
        """Takes up the style of a line that meant nothing, if the broker clearly wrote it."""
        found = len(line) < MAX_WHOLE_BYTES and _UNMISTAKABLE_LINE.fullmatch(line)
        if not found or found[1] == self.prefix:
            return False
        self._adopt(found[1])
        return True

    def compare(self, now: float) -> bool:
        """The last line is new. True if it shows the time zone to be another."""
        if self.time is None or not self._is_local or abs(now - self.read_until) > _FRESH_SECONDS:
            return False
        if self._last_lines_after not in (None, self.read_until):
            return False  # The file has grown only by the lines of other programs.
        shift = round((now - self.time) / _ZONE_STEP_SECONDS) * _ZONE_STEP_SECONDS
        if not shift or abs(now - self.time - shift) > _FRESH_SECONDS:
            return False
        if abs(self.zone_shift + shift) > _MAX_ZONE_SHIFT_SECONDS:
            return False
        self.zone_shift += shift
        self.time += shift
        return True

    def _guess_style(self, line: str) -> None:
        stamp, separator, _ = line.partition(": ")
        if separator and self._parse(stamp) is not None:
            self._adopt(stamp + separator)
        elif found := _KNOWN_START.match(line):
            self._adopt(found[1])

    def _adopt(self, prefix: str) -> None:
        self._separators, self._is_open = prefix.count(": "), False
        self.prefix, self.time = prefix, self._parse(prefix[:-2])

    def _parse(self, stamp: str) -> float | None:
        if found := _EPOCH.fullmatch(stamp):
            self._is_local = False
            return int(found[1])
        if not (moment := self._read_date(stamp)):
            return None
        self._is_local = moment.tzinfo is None
        try:
            if not self._is_local:
                return moment.timestamp()
            if self._wrapper_time is not None and self._wrapper_has_zone:
                self._is_local = False
                return _in_zone_of(self._wrapper_time, moment.timestamp())
            # When the clocks go back an hour comes twice: take the first that is not over.
            times = [moment.replace(fold=fold).timestamp() + self.zone_shift for fold in (0, 1)]
        except (ValueError, OverflowError):
            return None
        earliest = max(self.time or 0, self.read_until) - 60
        return next((time for time in times if time >= earliest), times[0])

    def _read_date(self, stamp: str) -> datetime | None:
        if not stamp:
            return None
        if len(self._formats) == len(_WITH_MONTH_NAME) and (moment := _read_year_first(stamp)):
            return moment
        for spelling in self._formats:
            with contextlib.suppress(ValueError):
                return datetime.strptime(stamp, spelling)  # noqa: DTZ007
        return _read_year_first(stamp)


def _in_zone_of(wrapper_time: float, time: float) -> float:
    """Moves `time` by whole time zones, to the latest moment that is not after the wrapper's."""
    ahead = wrapper_time + _MAX_CLOCK_DIFFERENCE_SECONDS - time
    return time + ahead // _ZONE_STEP_SECONDS * _ZONE_STEP_SECONDS


def _read_year_first(stamp: str) -> datetime | None:
    if found := _YEAR_FIRST.fullmatch(stamp):
        # A "Z" in the format is only a letter: the broker writes local time all the same.
        zone = {None: "", "Z": "", "UTC": "Z", "GMT": "Z"}.get(found[7], found[7])
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat("{}-{}-{}T{}:{}:{}".format(*found.groups()) + zone)
    return None
