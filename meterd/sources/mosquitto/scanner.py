"""Feeds blocks of the log file to the reader, passing quickly over what changes nothing.

Nearly all of a busy debug log is traffic between clients that already count. A run of such lines
is matched as a whole, and only read one by one if it names a client that does not count yet.
"""

import re

from meterd.sources.mosquitto import lines
from meterd.sources.mosquitto.reader import LogReader
from meterd.sources.mosquitto.roster import ACTIVE
from meterd.sources.mosquitto.stamps import Stamps

_TRAFFIC = ("Received PUB", "Sending PUB", "Received PING", "Sending PING")
# An id and the space after it. To allow for a bracket in the id takes several times as long.
_PLAIN_ID, _ANY_ID = r"([^(]*+)", r"(?:(.* )\(d)?"
_PUBLISHERS = [re.compile(f"Received PUBLISH from {id_}") for id_ in (_PLAIN_ID, _ANY_ID)]
_RECIPIENTS = [re.compile(f"Sending PUBLISH to {id_}") for id_ in (_PLAIN_ID, _ANY_ID)]
_PINGERS = re.compile(r"Received PINGREQ from (.*)")
_LINE = r"(?:Received P|Sending P).*+\n"
# In atomic portions, or the engine would keep a way back to each line of a long run.
_RUN = re.compile(rf"(?>(?:{_LINE}){{1,50}})+")
_STAMPED_RUN = re.compile(rf"(.*?: ){_LINE}(?>(?:\1{_LINE}){{1,50}})*")


class Scanner:
    def __init__(self, reader: LogReader, stamps: Stamps) -> None:
        self._reader = reader
        self._stamps = stamps

    def scan(self, block: bytes, untimed: float) -> None:
        """Reads whole lines. Those without a readable timestamp get the time `untimed`."""
        text = block.decode("latin-1")
        if "\r" in text or "\0" in text:  # From Windows, and from a power cut.
            text = text.replace("\r", "").replace("\0", "")
        reader, stamps = self._reader, self._stamps
        start = slow_until = 0
        while end := text.find("\n", start) + 1:
            line = text[start : end - 1]
            if (message := stamps.split(line)) is not None:
                at = stamps.time or untimed
                known = reader.read(at, message)
                if not known and stamps.time is None and stamps.restyle(line):
                    continue
                if message == lines.RELOAD:
                    stamps.reopen()
                if end > slow_until and message.startswith(_TRAFFIC) and reader.is_plain:
                    slow_until = self._end_of_run(text, start, end)
                    if slow_until > end and self._changes_nothing(text, end, slow_until):
                        end = slow_until
            start = end

    def _end_of_run(self, text: str, start: int, end: int) -> int:
        prefix = self._stamps.prefix
        run = (_STAMPED_RUN if prefix else _RUN).match(text, start)
        return run.end() if run and (not prefix or run[1] == prefix) else end

    def _changes_nothing(self, text: str, start: int, end: int) -> bool:
        roster = self._reader.clients.roster
        marks, own = roster.marks, roster.own
        found = set(_PUBLISHERS[roster.had_brackets].findall(text, start, end))
        if not self._reader.evidence.complete:
            found.update(_RECIPIENTS[roster.had_brackets].findall(text, start, end))
            if not all(name in marks or name in own for name in _PINGERS.findall(text, start, end)):
                return False
        return all(marks.get(name[:-1], 0) & ACTIVE or name[:-1] in own for name in found)
