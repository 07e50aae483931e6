"""The coverage record: what an instance saw while it wrote a run of lines, signed.

    contract|MAC|C|instance|start|{JSON}|counter|signature

It has the fields of an audit line, with JSON in the place of the average. The type `C` makes an
instance's records a stream of their own. So whatever moves lines by stream and counter moves
records too, and whatever reads only audit lines cannot mistake one for a line.

The counters rise, but with gaps. Two records of one instance may cover the same lines, and then
they agree: a backup can hold an earlier, shorter version of a record.

In the JSON, times are milliseconds after the record's start. In `Coverage` they are absolute.
"""

import base64
import binascii
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from itertools import groupby

from meterd.errors import FormatError
from meterd.formats.fields import Fields, dump
from meterd.formats.keys import PrivateKey, PublicKey
from meterd.formats.line import Line, LineError, Reason, Stream, parse_line
from meterd.formats.rangeset import RangeSet

COVERAGE = "C"
VERSION = 1
MAX_RECORD_BYTES = 4096
MAX_RECORD_SECONDS = 31 * 86400
MAX_RECORD_SLOTS = 1024
"""The most lines, and the most slots with fingerprints, that a reader takes in one record."""

_LAST_SECOND = 253402300799  # Of the year 9999.
_TEXT = "[ -{}~]"
_HEAD = (
    rf"({_TEXT}{{1,128}})\|({_TEXT}{{0,128}})\|C\|({_TEXT}{{1,128}})\|"
    r"([0-9]{4}-[0-9]{2}-[0-9]{2} [0-9]{2}:[0-9]{2}:[0-9]{2}) UTC\|"
)
_BEGINNING = re.compile(_HEAD + r"\{")
_RECORD = re.compile(_HEAD + rf"(\{{{_TEXT}*\}})\|([0-9]{{1,15}})\|([A-Za-z0-9+/]*+={{0,2}})")
_FINGERPRINT = re.compile("[A-Za-z0-9+/]{11}")  # 64 bits in Base64
_FINGERPRINTS = re.compile(f"(?:{_FINGERPRINT.pattern}){{0,2}}")
_REMAINDER = re.compile("-?[0-9]{1,5}")
_SOURCE = re.compile("[a-z0-9-]{0,32}")
_SITE = re.compile("[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_CAUSE = re.compile("[a-z_]{1,32}")


class Quality(StrEnum):
    """How well the broker was seen. Exact and approximate time is billed, and blind time is not."""

    EXACT = "exact"
    APPROXIMATE = "approximate"
    BLIND = "blind"


@dataclass(frozen=True, slots=True)
class Period:
    """A stretch of time of one quality, in milliseconds since 1970. It excludes `end_ms`.

    `cause` is empty for exact time. Otherwise it is a value of `metering.causes.Cause`, perhaps one
    that a later version added.
    """

    start_ms: int
    end_ms: int
    quality: Quality
    cause: str = ""


@dataclass(frozen=True)
class Coverage:
    """What a record states about the time from `start` to `end`, in seconds since 1970."""

    site: str
    slot_seconds: int
    start: int
    end: int
    lines: RangeSet = field(default_factory=RangeSet)
    """The counters of the instance's lines of type S that it accounts for. There may be none."""
    periods: tuple[Period, ...] = ()
    """In order, and never overlapping. A line bills those of its slot that are not blind."""
    remainders: Mapping[int, int] = field(default_factory=dict)
    """What rounding took from each line, by counter, in sessions x milliseconds. Zeros are omitted.

    The exact amount is the line's average times the slot's milliseconds, plus this.
    """
    fingerprints: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    """The first and the last fingerprint of each slot that had any, by the slot's start.

    The first slot here may lie before `start`, so that a short record has something to compare.
    """
    source: str = ""
    """The type of the source. Only fingerprints from one type can be compared."""
    skew: int | None = None
    """How many seconds the site's clock was ahead of its receiver's, if too far from it."""

    def seen_in(self, slot_start: int) -> RangeSet:
        """The milliseconds that the line of this slot bills."""
        low, high = slot_start * 1000, (slot_start + self.slot_seconds) * 1000
        return RangeSet.spanning(
            (max(period.start_ms, low), min(period.end_ms, high) - 1)
            for period in self.periods
            if period.quality is not Quality.BLIND and period.start_ms < high
            if period.end_ms > low
        )

    def encode(self) -> str:
        """The JSON of a record. It leaves out `start`, which is a field of its own."""
        origin, slot = self.start * 1000, self.slot_seconds
        slots = range(
            min(self.fingerprints, default=0), max(self.fingerprints, default=-1) + 1, slot
        )
        remainders = self.lines if self.remainders else ()
        optional = {
            "source": self.source,
            "lines": str(self.lines),
            "periods": [
                [p.start_ms - origin, p.end_ms - origin, p.quality, *([p.cause] if p.cause else [])]
                for p in self.periods
            ],
            "remainders": _join_cells(str(self.remainders.get(line, 0)) for line in remainders),
            "skew": self.skew,
            "fingerprints_from": (slots.start - self.start) // slot if slots else 0,
            "fingerprints": _join_cells("".join(self.fingerprints.get(at, ())) for at in slots),
        }
        return dump(
            {"version": VERSION, "site": self.site, "slot": self.slot_seconds}
            | {"seconds": self.end - self.start}
            | {name: value for name, value in optional.items() if value}
        )

    @classmethod
    def decode(cls, text: str, start: int) -> "Coverage":
        """Raises FormatError."""
        fields = Fields.parse(text, "a coverage record")
        if fields.get("version", int) != VERSION:
            raise LineError(Reason.LATER_VERSION)
        site, slot = fields.get("site", str), fields.get("slot", int)
        end = start + fields.get("seconds", int)
        _require(is_site_name(site) and 0 < slot <= 3600 and 3600 % slot == 0)
        _require(0 <= start < end <= min(start + MAX_RECORD_SECONDS, _LAST_SECOND))
        _require(start % slot == 0)
        lines = RangeSet.parse(fields.optional("lines", str) or "")
        _require(len(lines) <= MAX_RECORD_SLOTS)
        offset = fields.optional("fingerprints_from", int) or 0
        source = fields.optional("source", str) or ""
        _require(abs(offset) <= MAX_RECORD_SLOTS and _SOURCE.fullmatch(source) is not None)
        cells = _split_cells(fields.optional("fingerprints", str), _FINGERPRINTS)
        fingerprints = {
            start + number * slot: tuple(_FINGERPRINT.findall(cell))
            for number, cell in enumerate(cells, offset)
            if cell
        }
        amounts = list(map(int, _split_cells(fields.optional("remainders", str), _REMAINDER)))
        # No more than a line's last digit is worth, so that a record cannot lower a line.
        _require(len(amounts) in (0, len(lines)) and all(abs(a) <= slot * 10 for a in amounts))
        _require(max(fingerprints, default=start) < end)
        return cls(
            site=site,
            slot_seconds=slot,
            start=start,
            end=end,
            lines=lines,
            periods=tuple(_read_periods(fields.optional("periods", list) or [], start, end)),
            remainders={line: a for line, a in zip(lines, amounts, strict=False) if a},
            fingerprints=fingerprints,
            source=source,
            skew=fields.optional("skew", int),
        )


@dataclass(frozen=True, slots=True)
class Record:
    """A well-formed coverage record. Only `signer` says whether it is genuine."""

    contract: str
    mac: str
    instance: str
    counter: int
    coverage: Coverage
    text: str

    @property
    def type(self) -> str:
        return COVERAGE

    @property
    def stamp(self) -> int:
        return self.coverage.start

    @property
    def stream(self) -> Stream:
        return Stream(self.contract, self.instance, COVERAGE)

    @property
    def content(self) -> str:
        """What the signature covers."""
        return self.text.rpartition("|")[0]

    @property
    def signature(self) -> bytes:
        return binascii.a2b_base64(self.text.rpartition("|")[2])

    def signer(self, keys: Iterable[PublicKey]) -> PublicKey | None:
        """The one of `keys` that signed this record."""
        content, signature = self.content.encode(), self.signature
        return next((key for key in keys if key.verifies(signature, content)), None)


LineOrRecord = Line | Record


def is_site_name(text: str) -> bool:
    """1 to 64 letters, digits, dots, hyphens and underscores. The first is a letter or digit."""
    return _SITE.fullmatch(text) is not None


def short_fingerprint(value: str) -> str:
    """What a record keeps of a source's fingerprint, which is in hexadecimal."""
    return base64.b64encode(bytes.fromhex(value)[:8]).decode().rstrip("=")


def looks_like_record(text: str) -> bool:
    """Whether the text begins as a record does. It may still be damaged."""
    return "|C|" in text and _BEGINNING.match(text) is not None


def parse_record(text: str) -> Record:
    """Reads a record that has no padding or line ending around it. Raises LineError."""
    if len(text) > MAX_RECORD_BYTES or not looks_like_record(text):
        raise LineError(Reason.NOT_A_RECORD)
    if (found := _RECORD.fullmatch(text)) is None:
        raise LineError(Reason.CUT_SHORT)
    contract, mac, instance, start, body, counter, signature = found.groups()
    if len(signature) < 172 or len(signature) % 4:
        raise LineError(Reason.CUT_SHORT)
    try:
        stamp = int(datetime.fromisoformat(start).replace(tzinfo=UTC).timestamp())
        coverage = Coverage.decode(body, stamp)
        # The last digit may have bits to spare. Clearing them gives each record one spelling.
        ending = base64.b64encode(base64.b64decode(signature[-4:])).decode()
    except LineError:
        raise
    except (FormatError, ValueError):
        raise LineError(Reason.NOT_A_RECORD) from None
    return Record(contract, mac, instance, int(counter), coverage, text[:-4] + ending)


def parse_line_or_record(text: str) -> LineOrRecord:
    """Raises LineError."""
    return parse_record(text) if looks_like_record(text) else parse_line(text)


def sign_record(
    key: PrivateKey, *, contract: str, mac: str, instance: str, counter: int, coverage: Coverage
) -> Record:
    start = datetime.fromtimestamp(coverage.start, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    content = f"{contract}|{mac}|{COVERAGE}|{instance}|{start}|{coverage.encode()}|{counter}"
    return parse_record(f"{content}|{base64.b64encode(key.sign(content.encode())).decode()}")


def _require(condition: bool) -> None:
    if not condition:
        raise LineError(Reason.NOT_A_RECORD)


def _read_periods(items: list[object], start: int, end: int) -> Iterator[Period]:
    origin = reached = start * 1000
    for item in items:
        match item:
            case [int(low), int(high), "exact"]:
                period = Period(origin + low, origin + high, Quality.EXACT)
            case [int(low), int(high), "approximate" | "blind" as quality, str(cause)]:
                _require(_CAUSE.fullmatch(cause) is not None)
                period = Period(origin + low, origin + high, Quality(quality), cause)
            case _:
                raise LineError(Reason.NOT_A_RECORD)
        _require(reached <= period.start_ms < period.end_ms <= end * 1000)
        reached = period.end_ms
        yield period


def _join_cells(cells: Iterable[str]) -> str:
    """Commas separate the cells, and `cell*n` stands for n equal ones."""
    runs = ((cell, sum(1 for _ in run)) for cell, run in groupby(cells))
    return ",".join(cell if count == 1 else f"{cell}*{count}" for cell, count in runs)


def _split_cells(text: str | None, pattern: re.Pattern[str]) -> list[str]:
    cells: list[str] = []
    for run in text.split(",") if text else ():
        cell, star, times = run.partition("*")
        _require(pattern.fullmatch(cell) is not None and (not star or times.isdecimal()))
        count = int(times or 1)
        _require(len(cells) + count <= MAX_RECORD_SLOTS)
        cells += [cell] * count
    return cells
