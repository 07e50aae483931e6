"""The vendor's signed statement of one contract's month.

It holds all that the figures were made from, except the lines and records themselves: the terms,
the voids, and the counters of each stream with a digest of their contents. So the licensee can
recompute it from files that also hold lines which the vendor did not have yet.
"""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal

from meterd.errors import FormatError
from meterd.formats.fields import Fields
from meterd.formats.keys import PrivateKey, PublicKey
from meterd.formats.line import SESSIONS, Stream
from meterd.formats.messages import Holdings, statement_id
from meterd.formats.rangeset import RangeSet
from meterd.formats.signed import read_statement, sign_statement
from meterd.formats.terms import MonthTerms, Void
from meterd.formats.warning import Shares, UsageWarning, read_time, write_time

__all__ = ["Cover", "Figures", "Statement", "contents_digest", "statement_id"]

_KIND = "statement"
_MONTH = re.compile("(?!0000)[0-9]{4}-(0[1-9]|1[0-2])")
_AMOUNT = re.compile(r"[0-9]{1,20}\.[0-9]{2}")
_MAX_MONTH_SECONDS = 35 * 86400


@dataclass(frozen=True)
class Figures:
    """The billed figures of one type of line."""

    type: str
    peak: Decimal
    peak_slot: int
    mean: Decimal
    p95: Decimal
    slots: int
    missing: int
    slot_seconds: int
    seconds_over_limit: int

    def to_json(self) -> dict[str, object]:
        """Amounts are text, so that no reader rounds them."""
        amounts = {name: f"{getattr(self, name):.2f}" for name in ("peak", "mean", "p95")}
        return {**vars(self), **amounts, "peak_slot": write_time(self.peak_slot)}

    @classmethod
    def from_json(cls, fields: Fields) -> "Figures":
        def amount(name: str) -> Decimal:
            if not _AMOUNT.fullmatch(text := fields.get(name, str)):
                raise FormatError(f'not a statement: "{name}" is missing or malformed')
            return Decimal(text)

        return cls(
            type=fields.get("type", str),
            peak=amount("peak"),
            peak_slot=read_time(fields.get("peak_slot", str)),
            mean=amount("mean"),
            p95=amount("p95"),
            slots=fields.get("slots", int),
            missing=fields.get("missing", int),
            slot_seconds=fields.get("slot_seconds", int),
            seconds_over_limit=fields.get("seconds_over_limit", int),
        )


@dataclass(frozen=True)
class Cover:
    """The lines, or the records, of one stream that a statement was made from."""

    stream: Stream
    counters: RangeSet
    digest: str
    """See `contents_digest`."""


@dataclass(frozen=True)
class Statement:
    """One contract's figures for one month. `number` is 1, and counts up with each amendment."""

    contract: str
    month: str
    number: int
    issued: int
    replaces: str | None
    """The `statement_id` of the statement that this one amends."""
    rules: int
    """The version of the rules that made the figures."""
    terms: MonthTerms
    figures: tuple[Figures, ...] = ()
    shares: Shares = field(default_factory=Shares)
    warnings: tuple[UsageWarning, ...] = ()
    """Those that follow from the lines and records."""
    stated: tuple[UsageWarning, ...] = ()
    """Those that only the vendor can know, and that a licensee cannot recompute."""
    incomplete: tuple[str, ...] = ()
    """What was missing, if the month was closed all the same."""
    voids: tuple[Void, ...] = ()
    """With those of the hours around the month, at which the figures also look."""
    covers: tuple[Cover, ...] = ()
    voided: Holdings = field(default_factory=dict)
    """What the vendor held, but the voids took out."""
    missing: Holdings = field(default_factory=dict)
    """The holes in the counters that follow a line of this month."""

    @property
    def sessions(self) -> Figures | None:
        return next((figures for figures in self.figures if figures.type == SESSIONS), None)

    @property
    def all_warnings(self) -> tuple[UsageWarning, ...]:
        return (*self.stated, *self.warnings)

    @property
    def voids_in_month(self) -> tuple[Void, ...]:
        return tuple(void for void in self.voids if void.within(self.terms.seconds))

    @property
    def covered(self) -> Holdings:
        return {cover.stream: cover.counters for cover in self.covers}

    def to_json(self) -> dict[str, object]:
        return {
            **vars(self),
            "issued": write_time(self.issued),
            "terms": self.terms.to_json(),
            "figures": [figures.to_json() for figures in self.figures],
            "shares": self.shares.to_json(),
            "warnings": [warning.to_json() for warning in self.warnings],
            "stated": [warning.to_json() for warning in self.stated],
            "voids": [void.to_json() for void in self.voids],
            "covers": [_entry(c.stream, c.counters) | {"digest": c.digest} for c in self.covers],
            "voided": [_entry(*pair) for pair in sorted(self.voided.items())],
            "missing": [_entry(*pair) for pair in sorted(self.missing.items())],
        }

    def sign(self, key: PrivateKey) -> str:
        return sign_statement(_KIND, self.to_json(), key)

    @classmethod
    def read(cls, text: str, key: PublicKey) -> "Statement":
        """Raises FormatError, also if `key` did not sign it."""
        return cls._from_json(read_statement(_KIND, text, key))

    @classmethod
    def parse(cls, text: str) -> "Statement":
        """As `read`, for a text that is known to be genuine or whose signer is not known."""
        fields = Fields.parse(text.rpartition("|")[0], f"a {_KIND}")
        if fields.get("meterd", str) != _KIND:
            raise FormatError(f"not a {_KIND}")
        if fields.get("version", int) != 1:
            raise FormatError(f"a {_KIND} of a later version; upgrade meterd")
        return cls._from_json(fields)

    @classmethod
    def _from_json(cls, fields: Fields) -> "Statement":
        contract, month = fields.get("contract", str), fields.get("month", str)
        terms = MonthTerms.from_json(fields.inner("terms"))
        if not (_MONTH.fullmatch(month) and terms.month == month and terms.steps):
            raise FormatError('not a statement: "month" or "terms" is malformed')
        if not 0 < terms.end - terms.start <= _MAX_MONTH_SECONDS:
            raise FormatError('not a statement: "terms" are not those of one month')

        def entry(item: Fields) -> tuple[Stream, RangeSet]:
            stream = Stream(contract, item.get("instance", str), item.get("type", str))
            return stream, RangeSet.parse(item.get("counters", str))

        return cls(
            contract=contract,
            month=month,
            number=fields.get("number", int),
            issued=read_time(fields.get("issued", str)),
            replaces=fields.optional("replaces", str),
            rules=fields.get("rules", int),
            terms=terms,
            figures=tuple(map(Figures.from_json, fields.objects("figures"))),
            shares=Shares.from_json(fields.inner("shares")),
            warnings=tuple(map(UsageWarning.from_json, fields.objects("warnings"))),
            stated=tuple(map(UsageWarning.from_json, fields.objects("stated"))),
            incomplete=tuple(fields.many("incomplete", str)),
            voids=tuple(map(Void.from_json, fields.objects("voids"))),
            covers=tuple(Cover(*entry(c), c.get("digest", str)) for c in fields.objects("covers")),
            voided=dict(map(entry, fields.objects("voided"))),
            missing=dict(map(entry, fields.objects("missing"))),
        )


def contents_digest(contents: Iterable[str]) -> str:
    """Of what was signed: the different texts, sorted, each with a newline. 128 bits of SHA-256."""
    joined = "".join(f"{content}\n" for content in sorted(set(contents)))
    return hashlib.sha256(joined.encode()).hexdigest()[:32]


def _entry(stream: Stream, counters: RangeSet) -> dict[str, str]:
    return {"instance": stream.instance, "type": stream.type, "counters": str(counters)}
