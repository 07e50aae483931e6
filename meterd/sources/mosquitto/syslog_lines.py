"""Finds the broker's lines in a file of a syslog daemon, or in the output of `journalctl`.

Such a file has the lines of many programs, each under a header with a time, a host and a tag. The
broker's tag is `mosquitto`, unless a container engine or a unit gave it another. So a tag is also
taken for the broker's once it has written a line that only Mosquitto writes.

Syslog changes what it is given. Tabs become `#011` or spaces, a repeated line is written once with
a count, and lines that come too fast are dropped with a notice. The first two are undone here, and
the third is reported.
"""

import functools
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

SEVERAL_BROKERS = (
    "the log has the lines of more than one broker; give each broker a file of its own"
)
_DROPPED = (
    "syslog dropped some of the broker's lines, because they came too fast; "
    'raise its rate limit, or use "log_dest file"'
)

_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_ISO = rb"(?P<iso>\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.\d+)?(?P<zone>Z|[+-]\d\d:?\d\d)?"
_NAMED = (
    rb"(?:[A-Z][a-z]{2} )?(?P<named>[A-Z][a-z]{2} [ \d]?\d \d\d:\d\d:\d\d)(?:\.\d+)?(?: \d{4})?"
)
_EPOCH = rb"(?P<epoch>\d{10})\.\d{6}"
_REPEAT = rb"(?P<repeat>last message repeated \d+ times?$)"
# BusyBox and OpenWrt write the priority by name, and OpenWrt writes no host.
_TRADITIONAL = re.compile(
    rb"(?:<\d{1,3}>)?(?:%b|%b|%b) (?:(?P<host>\S*[^\s:]) )??(?:[a-z0-9]+\.[a-z]+ )?"
    rb"(?:(?P<tag>[^\s:\[]+)(?:\[(?P<pid>\d+)\])?:(?: |$)|(?=%b))" % (_ISO, _NAMED, _EPOCH, _REPEAT)
)
_RFC_5424 = re.compile(
    rb"(?:<\d{1,3}>)?1 %b (?P<host>\S+) (?P<tag>\S+) (?P<pid>\S+) \S+ "
    rb'(?:-|(?:\[(?>(?:[^\]"]|"(?>(?:[^"\\]|\\.)*)")*)\])+) {0,2}(?:\xef\xbb\xbf)?' % _ISO
)
_STAMP = rb"(?:[^\s#][^#]{0,60}?\d[\]A-Z]{0,5}: )"
_ONLY_MOSQUITTO = re.compile(
    rb"%b?mosquitto version \d\S* (?:starting|running)|%bNew connection from \S+ on port \d+\."
    % (_STAMP, _STAMP)
)
_CONNECTION = re.compile(rb"%b?New connection from " % _STAMP)
_TAB = re.compile(rb"(%b?(meterd:)?)(?:\t|#011|\^I| {8})" % _STAMP)
_BEFORE_TABS = re.compile(
    rb"%b?(?:Received (?:UN)?SUBSCRIBE from (.*)|Will message |(Sending ))" % _STAMP
)
_REPEATED = re.compile(rb"(?:last )?message repeated (\d{1,9}) times?(?:: \[ ?(.*)\])?")
_RATE_LIMIT = re.compile(
    rb"Suppressed \d+ messages from (?P<unit>\S+)"
    rb"|(?P<source>(?:imuxsock|imjournal).* due to rate-limiting)"
)
_LOGGERS = (b"systemd-journal", b"rsyslogd")
_MAX_REPEATS = 10_000
_MAX_TAGS = 16


class Record(NamedTuple):
    """One line of a syslog file, taken apart."""

    header: re.Match[bytes]
    tag: bytes
    message: bytes

    @property
    def has_zone(self) -> bool:
        return bool(self.header["zone"] or self.header.groupdict().get("epoch"))

    def time(self, written_at: float) -> float | None:
        """A date without a year is the last such date before the file was written."""
        parts = self.header.groupdict()
        if parts.get("epoch"):
            return int(parts["epoch"])
        if parts["iso"]:
            return _read_iso(parts["iso"] + (parts["zone"] or b""))
        return _read_named(parts["named"], written_at)


def parse_syslog(line: bytes) -> Record | None:
    if header := _TRADITIONAL.match(line) or _RFC_5424.match(line):
        return Record(header, header["tag"] or b"", line[header.end() :])
    return None


@dataclass
class _State:
    """What `SyslogLines` must remember between blocks. Texts are in Latin-1, to be stored."""

    tags: list[str] = field(default_factory=list)
    writers: list[str] = field(default_factory=list)
    """The last two processes that took a connection, the latest first."""
    last_message: str | None = None
    """None if the last line was another program's."""
    requester: str | None = None
    """Not None while the broker lists topics, each after a tab. The client, if it is known."""
    follows_tab: bool = False


class SyslogLines:
    """Picks the broker's messages from syslog records, and gives them back their first form."""

    def __init__(self) -> None:
        self._state = _State()

    def state(self) -> dict[str, Any]:
        return asdict(self._state)

    def restore(self, state: Mapping[str, Any]) -> None:
        self._state = _State(**state)

    def find_loss(self, record: Record) -> str | None:
        """Why the lines so far cannot be believed, if this record shows that."""
        if record.tag.startswith(_LOGGERS):
            return _DROPPED if self._tells_of_dropped_lines(record.message) else None
        if not (_CONNECTION.match(record.message) and self._is_brokers(record)):
            return None
        writers = self._state.writers
        writer = b" ".join(filter(None, record.header.group("host", "tag", "pid"))).decode(
            "latin-1"
        )
        if writer in writers[:1]:
            return None
        # After a restart the old process writes no more.
        self._state.writers = [writer, *writers[:1]]
        return SEVERAL_BROKERS if writer in writers else None

    def brokers_lines(self, record: Record) -> bytes:
        """Empty if the record is another program's."""
        state, message, times = self._state, record.message, 1
        if record.tag and not self._is_brokers(record):
            state.last_message = None
            return b""
        if repeated := _REPEATED.fullmatch(message):
            if not repeated[2] and state.last_message is None:
                return b""
            message = repeated[2] or (state.last_message or "").encode("latin-1")
            times = min(int(repeated[1]), _MAX_REPEATS)
        state.last_message = message.decode("latin-1")
        return (self._with_tabs(message) + b"\n") * times

    def _is_brokers(self, record: Record) -> bool:
        tag, tags = record.tag.decode("latin-1"), self._state.tags
        if tag.rpartition("/")[2] == "mosquitto" or tag in tags:
            return True
        if not _ONLY_MOSQUITTO.fullmatch(record.message):
            return False
        self._state.tags = [tag, *tags][:_MAX_TAGS]
        return True

    def _with_tabs(self, message: bytes) -> bytes:
        """An id may begin with `#011` too, so a tab is restored only where the broker puts one."""
        state = self._state
        follows_tab, state.follows_tab = state.follows_tab, False
        if before := _BEFORE_TABS.match(message):
            state.requester = None if before[2] else (before[1] or b"").decode("latin-1")
        elif (tab := _TAB.match(message)) and (tab[2] or state.requester is not None):
            text = message[tab.end(1) :].decode("latin-1")
            if not (follows_tab and text.startswith(f"{state.requester} ")):
                state.follows_tab = True
                return tab[1] + b"\t" + message[tab.end() :]
        return message

    def _tells_of_dropped_lines(self, message: bytes) -> bool:
        if not (found := _RATE_LIMIT.match(message)):
            return False
        whose = (found["unit"] or found["source"]).decode("latin-1")
        if message.startswith(b"imjournal") or "mosquitto" in whose:
            return True
        if pid := re.search(r"pid:? ?(\d+)", whose):
            return any(writer.endswith(f" {pid[1]}") for writer in self._state.writers)
        # Under another tag, the broker's lines pass through a unit whose name is not known.
        return bool(self._state.tags)


@functools.lru_cache(maxsize=4)
def _read_iso(stamp: bytes) -> float | None:
    try:
        return datetime.fromisoformat(stamp.decode()).timestamp()
    except (ValueError, OverflowError):
        return None


@functools.lru_cache(maxsize=4)
def _read_named(stamp: bytes, written_at: float) -> float | None:
    month, day, time = stamp.decode().split()
    latest = datetime.fromtimestamp(written_at + 2 * 86400)  # noqa: DTZ006
    for year in (latest.year, latest.year - 1) if month in _MONTHS else ():
        seconds = _read_iso(f"{year}-{_MONTHS.index(month) + 1:02}-{day:0>2}T{time}".encode())
        if seconds is not None and seconds <= latest.timestamp():
            return seconds
    return None
