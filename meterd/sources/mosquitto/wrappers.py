"""Takes off what Docker, a Kubernetes runtime or a syslog daemon has put round the broker's lines.

    {"log":"1772668800: New connection ...\\n","stream":"stderr","time":"2026-03-05T00:00:00.1Z"}
    2026-03-05T00:00:00.1Z stderr F 1772668800: New connection ...
    Mar  5 00:00:00 host mosquitto[812]: 1772668800: New connection ...

What comes out is the text that the broker wrote, with the wrapper's time for it. Each line is
recognised by itself, so no setting is needed. That is safe because a client cannot put a line feed
into the log, and so cannot begin a line, except in a plain log that has no timestamps. The caller
does not ask to unwrap such a log.

A wrapper can also show that lines were lost: its own line is torn, or the syslog daemon says that
it dropped some. That gives a `Gap`.

A busy container writes a million lines in a few seconds. So a stretch of ordinary lines from one
second is unwrapped in one step, and only the others are taken line by line.
"""

import contextlib
import functools
import itertools
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from meterd.sources.mosquitto.syslog_lines import SyslogLines, parse_syslog
from meterd.sources.mosquitto.tail import Gap

_TORN = "a line of the container's log is torn, as after a full disk, so others may be lost"
_BOTH_STREAMS = (
    "the broker logs each line to both stdout and stderr; "
    'remove "log_dest stdout" from mosquitto.conf, and restart the broker'
)

_SECOND, _ZONE = rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d", rb"Z|[+-]\d\d:\d\d"
_TIME = rb"(%b)(?:\.\d+)?(%b)" % (_SECOND, _ZONE)
_DOCKER_TIME = re.compile(rb'\{".*"time": ?"%b"' % _TIME)
_CRI = re.compile(rb"%b (stdout|stderr) ([FP])\S* ?" % _TIME)
# The text of each ordinary line of one stream. `re` compiles these when they are first needed.
_DOCKER_TEXTS = (
    rb'(?m)^\{"log":"([^"]*+)","stream":"%b",(?:"attrs":\{[^}]*+\},)?"time":"[^"]*+"\}\n'
)
_CRI_TEXTS = rb"(?m)^.{19}(?:\.[0-9]*+)?(?:Z|[+-]..:..) %b F (.*+\n)"
# As `docker logs --timestamps` and `kubectl logs --timestamps` print it.
_TIMED = re.compile(rb"(%b)\.\d{9}(%b) " % (_SECOND, _ZONE))
_PLAIN = re.compile(
    rb"(?:[0-9]{9,11}: |New connection from |(?:[^{].{0,99}: )?mosquitto version \d)"
)
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_MAX_LINE_BY_LINE_BYTES = 4096
_MAX_SPLIT_LINE_BYTES = 1 << 16


class Text(NamedTuple):
    """Whole lines as the broker wrote them."""

    lines: bytes
    time: float | None = None
    """The second in which the wrapper took them in."""
    has_zone: bool = True
    """If not, the wrapper's time was read in meterd's own time zone."""


@dataclass
class _State:
    """What an `Unwrapper` must remember from one block to the next."""

    wrapper: str = ""
    """That of the last line: `container`, `syslog`, or none."""
    unfinished: dict[str, str] = field(default_factory=dict)
    """For each stream, the first parts of a line that the runtime has split. In Latin-1."""
    streams: list[str] = field(default_factory=list)
    """Those on which the broker has logged a connection, the latest first."""


class Unwrapper:
    """Turns blocks of a log file into the broker's own lines. It has no I/O and no clock."""

    def __init__(self) -> None:
        self._state = _State()
        self._syslog = SyslogLines()

    def state(self) -> dict[str, Any]:
        return {**asdict(self._state), "syslog": self._syslog.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._state = _State(state["wrapper"], dict(state["unfinished"]), list(state["streams"]))
        self._syslog.restore(state["syslog"])

    @property
    def is_wrapped(self) -> bool:
        return bool(self._state.wrapper)

    def unwrap(self, block: bytes, written_at: float) -> Iterator[Text | Gap]:
        """`block` has whole lines. `written_at` is their file's time, for dates with no year."""
        block = block.removeprefix(_BYTE_ORDER_MARK)
        if self.is_wrapped or any(map(_looks_wrapped, _first_and_last_line(block))):
            if b"\r" in block:
                block = block.replace(b"\r", b"")
            yield from _joined(self._unwrap_stretch(block, written_at))
        else:
            yield Text(block)

    def _unwrap_stretch(self, block: bytes, written_at: float) -> Iterator[Text | Gap]:
        middle = block.find(b"\n", len(block) // 2, -1) + 1
        if not self._state.unfinished and (whole := _unwrap_at_once(block)):
            self._state.wrapper = "container"
            yield from self._from_stream(*whole)
        elif middle and len(block) > _MAX_LINE_BY_LINE_BYTES:
            yield from self._unwrap_stretch(block[:middle], written_at)
            yield from self._unwrap_stretch(block[middle:], written_at)
        else:
            for line in filter(bytes.strip, block.split(b"\n")):
                yield from self._unwrap_line(line, written_at)

    def _unwrap_line(self, line: bytes, written_at: float) -> Iterator[Text | Gap]:
        state = self._state
        line = line.rpartition(b"\0")[2]  # A power cut leaves zeros in place of the last lines.
        if part := _parse_container(line):
            state.wrapper = "container"
            yield from self._finish(*part)
        elif timed := _TIMED.match(line):
            state.wrapper = "container"
            yield Text(line[timed.end() :] + b"\n", _seconds(*timed.groups()))
        elif record := parse_syslog(line):
            state.wrapper = "syslog"
            if loss := self._syslog.find_loss(record):
                yield Gap(loss)
            if lines := self._syslog.brokers_lines(record):
                yield Text(lines, record.time(written_at), record.has_zone)
        elif not state.wrapper or _PLAIN.match(line):
            self._state = _State()
            yield Text(line + b"\n")
        elif line and state.wrapper == "container":
            state.unfinished.clear()
            yield Gap(_TORN)

    def _finish(self, stream: str, part: Text) -> Iterator[Text | Gap]:
        unfinished = self._state.unfinished
        text = unfinished.pop(stream, "").encode("latin-1") + part.lines
        whole, end, rest = text.rpartition(b"\n")
        if rest:
            unfinished[stream] = rest[:_MAX_SPLIT_LINE_BYTES].decode("latin-1")
        if end:
            yield from self._from_stream(stream, Text(whole + end, part.time))

    def _from_stream(self, stream: str, text: Text) -> Iterator[Text | Gap]:
        yield text
        streams = self._state.streams
        if stream not in streams[:1] and b"New connection from " in text.lines:
            self._state.streams = [stream, *streams[:1]]
            if stream in streams:  # One change of stream is only a change of the settings.
                yield Gap(_BOTH_STREAMS)


def _first_and_last_line(block: bytes) -> tuple[bytes, bytes]:
    return block[: block.find(b"\n")], block[block.rfind(b"\n", 0, -1) + 1 : -1]


def _looks_wrapped(line: bytes) -> bool:
    return any(fits(line) for fits in (_DOCKER_TIME.match, _CRI.match, _TIMED.match, parse_syslog))


def _unwrap_at_once(block: bytes) -> tuple[str, Text] | None:
    """None unless each line is whole and ordinary, and all are from one second and stream."""
    is_docker = block.startswith(b"{")
    first, last = map((_DOCKER_TIME if is_docker else _CRI).match, _first_and_last_line(block))
    if not (first and last and first[1] == last[1]) or b"\0" in block:
        return None
    stream = "stdout" if re.search(rb'"stdout"|^\S+ stdout ', first[0]) else "stderr"
    parts = re.split((_DOCKER_TEXTS if is_docker else _CRI_TEXTS) % stream.encode(), block)
    others, texts = parts[::2], parts[1::2]
    if any(others):
        return None
    lines = b"".join(texts)
    if is_docker:
        if not texts[-1].endswith(b"\\n"):
            return None
        try:
            lines = _encode(json.loads(b'"%b"' % lines))
        except ValueError:
            return None
    return stream, Text(lines, _seconds(first[1], first[2]))


def _parse_container(line: bytes) -> tuple[str, Text] | None:
    """The stream, and the text, which has no line feed if the runtime has split the line."""
    if found := _CRI.match(line):
        end = b"\n" if found[4] == b"F" else b""
        return found[3].decode(), Text(line[found.end() :] + end, _seconds(found[1], found[2]))
    if found := _DOCKER_TIME.match(line):
        with contextlib.suppress(ValueError, KeyError, AttributeError, RecursionError):
            entry = json.loads(line.decode(errors="surrogateescape"))
            stream = "stdout" if entry.get("stream") == "stdout" else "stderr"
            return stream, Text(_encode(entry["log"]), _seconds(*found.groups()))
    return None


def _encode(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


@functools.lru_cache(maxsize=4)
def _seconds(second: bytes, zone: bytes) -> float | None:
    try:
        return datetime.fromisoformat((second + zone).decode()).timestamp()
    except ValueError:
        return None


def _joined(pieces: Iterator[Text | Gap]) -> Iterator[Text | Gap]:
    """Joins the texts of each second, since the parser is fastest on many lines at once."""
    for kind, run in itertools.groupby(pieces, lambda p: p if isinstance(p, Gap) else p[1:]):
        if isinstance(kind, Gap):
            yield kind
        else:
            yield Text(b"".join(text.lines for text in run if isinstance(text, Text)), *kind)
