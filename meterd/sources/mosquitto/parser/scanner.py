"""Feeds blocks of the log file to a `LogReader`. It skips what changes nothing, and finds tears.

Nearly all of a busy debug log is traffic between clients that already count. A run of such lines is
matched as a whole, and is read line by line only if it names a client that does not count yet.

When the log's disk fills up, the broker's write stops in the middle of a line, and the first line
that can be written again continues it. So a *torn* line holds a second, later timestamp. An id or a
topic can hold one too, so a line is taken for torn only if it cannot be explained in that way.
"""

import functools
import re

from meterd.sources.mosquitto.parser import patterns
from meterd.sources.mosquitto.parser.client_table import ACTIVE
from meterd.sources.mosquitto.parser.reader import LogReader
from meterd.sources.mosquitto.parser.timestamps import TimestampParser

TORN = "a line of the log is torn, so its disk was probably full, and lines were lost"

_TRAFFIC = ("Received PUB", "Sending PUB", "Received PING", "Sending PING")
# An id and the space after it. To allow for a bracket in the id takes several times as long.
_PLAIN_ID, _ANY_ID = r"([^(]*+)", r"(?:(.* )\(d)?"
_PUBLISHERS = [re.compile(f"Received PUBLISH from {id_}") for id_ in (_PLAIN_ID, _ANY_ID)]
_PARTIES = [re.compile(f"PUBLISH (?:from|to) {id_}") for id_ in (_PLAIN_ID, _ANY_ID)]
_PINGERS = re.compile(r"Received PINGREQ from (.*)")
_LINE = r"(?:Received P|Sending P).*+\n"
# In atomic portions, or the engine would keep a way back to each line of a long run.
_RUN = re.compile(rf"(?>(?:{_LINE}){{1,50}})+")
_STAMPED_RUN = re.compile(rf"(.*?: ){_LINE}(?>(?:\1{_LINE}){{1,50}})*")
_ABOUT_A_MESSAGE = re.compile(r"\w+ PUBLISH ")


class Scanner:
    """The part of the parser that splits blocks into lines, and decides which to read."""

    def __init__(self, reader: LogReader, timestamps: TimestampParser) -> None:
        self._reader = reader
        self._timestamps = timestamps

    def scan(self, block: bytes, untimed: float) -> None:
        """Reads whole lines. Those without a readable timestamp get the time `untimed`."""
        text = block.decode("latin-1")
        if "\r" in text or "\0" in text:  # From Windows, and from a power cut.
            text = text.replace("\r", "").replace("\0", "")
        reader, timestamps = self._reader, self._timestamps
        start = slow_until = 0
        while end := text.find("\n", start) + 1:
            line, prefix = text[start : end - 1], timestamps.prefix if start else reader.last_stamp
            is_usual = line.startswith(prefix) and ": " not in line[len(prefix) :]
            if not is_usual and self._is_torn(line, prefix, text[end : end + len(prefix)]):
                reader.lifecycle.lose_track(TORN)
                timestamps.reopen()  # Or a change of style could make every line look torn.
            elif (message := timestamps.split(line)) is None:
                reader.strange_lines += bool(line)
            else:
                reader.has_times = not timestamps.unreadable
                known = reader.read(timestamps.time or untimed, message)
                if not known and timestamps.time is None and timestamps.restyle(line):
                    continue
                if message == patterns.RELOAD:
                    timestamps.reopen()
                if end > slow_until and message.startswith(_TRAFFIC) and reader.is_plain:
                    slow_until = self._end_of_run(text, start, end)
                    if slow_until > end and self._changes_nothing(text, end, slow_until):
                        end = slow_until
            start = end
        if start:
            reader.last_stamp = timestamps.prefix

    def _is_torn(self, line: str, last_stamp: str, next_stamp: str) -> bool:
        if self._timestamps.time is None or not (shape := _shape_of(last_stamp)):
            return False
        own = shape.match(line)
        stamp = own[0] if own else last_stamp
        if own and next_stamp == stamp:
            return False
        time_of = self._timestamps.time_of
        for later in shape.finditer(line, 1):
            if time_of(later[0]) > time_of(stamp) or (not own and later[0] == stamp):
                return not (own and self._is_explained(line[own.end() :], later[0]))
        return False

    def _is_explained(self, message: str, stamp: str) -> bool:
        """Whether the message is whole, with what looks like a timestamp in a client's text."""
        rest, table = message.partition(stamp)[2], self._reader.clients.table
        if message.endswith("bytes))") or len(message) >= patterns.MAX_WHOLE_BYTES:
            if not _ABOUT_A_MESSAGE.match(rest):
                return True
        elif message.endswith("not authorised.") or (
            patterns.parse_connect(message) and not patterns.parse_connect(rest)
        ):
            return True
        subscribers = patterns.possible_ids(message, patterns.BEFORE_FILTER)
        return any(map(table.find, subscribers)) or any(
            stamp in name for names in (table.entries, table.suspended) for name in names
        )

    def _end_of_run(self, text: str, start: int, end: int) -> int:
        prefix = self._timestamps.prefix
        run = (_STAMPED_RUN if prefix else _RUN).match(text, start)
        if not run or (prefix and run[1] != prefix):
            return end
        if text.startswith(prefix, run.end()):
            return run.end()
        return max(end, text.rfind("\n", start, run.end() - 1) + 1)  # The last line may be torn.

    def _changes_nothing(self, text: str, start: int, end: int) -> bool:
        clients = self._reader.clients
        table = clients.table
        entries, own = table.entries, table.own
        pattern = (_PARTIES if clients.is_learning else _PUBLISHERS)[table.had_brackets]
        if clients.is_learning and text.find("PINGREQ", start, end) >= 0:
            pingers = _PINGERS.findall(text, start, end)
            if not all(name in entries or name in own for name in pingers):
                return False
        found = set(pattern.findall(text, start, end))
        return all(entries.get(name[:-1], 0) & ACTIVE or name[:-1] in own for name in found)


@functools.lru_cache(maxsize=2)
def _shape_of(prefix: str) -> re.Pattern[str] | None:
    """A pattern for the timestamps that are written like this one."""
    padded = re.sub(r"(?<= ) (?=\d)|^ ", "0", prefix)  # As the day in "Mar  5".
    shape = (
        "[0-9 ]" if c.isdigit() else "[A-Za-z]" if c.isalpha() else re.escape(c) for c in padded
    )
    return re.compile("".join(shape)) if prefix.endswith(": ") else None
