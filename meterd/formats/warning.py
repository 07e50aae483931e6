"""The doubts about a month's figures, as reports and statements state them."""

from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import StrEnum

from meterd.errors import FormatError
from meterd.formats.fields import Fields

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST, _LAST = -62135596800, 253402300799  # The seconds of the years 1 to 9999.


class Kind(StrEnum):
    """What a warning is about. The order is that in which warnings are listed."""

    UNREPORTED = "unreported"
    BLIND = "blind"
    POSSIBLE_OVERLAP = "possible_overlap"
    OVERLAP = "overlap"
    APPROXIMATE = "approximate"
    CLOCK = "clock"
    SLOT_LENGTH = "slot_length"
    EXPIRED = "expired"


@dataclass(frozen=True)
class UsageWarning:
    """One reason why a month's figures may be wrong, or need a decision.

    `message` is for a billing clerk, and the other fields for a program. `seconds` is the time
    affected, which lies between `start` and `end` but need not fill it.
    """

    kind: Kind
    message: str
    site: str | None = None
    start: int | None = None
    end: int | None = None
    seconds: int | None = None
    reason: str | None = None

    def to_json(self) -> dict[str, object]:
        """Without the fields that do not apply."""
        fields = {
            "kind": str(self.kind),
            "site": self.site,
            "from": None if self.start is None else write_time(self.start),
            "until": None if self.end is None else write_time(self.end),
            "seconds": self.seconds,
            "reason": self.reason,
            "message": self.message,
        }
        return {name: value for name, value in fields.items() if value is not None}

    @classmethod
    def from_json(cls, fields: Fields) -> "UsageWarning":
        start, end = fields.optional("from", str), fields.optional("until", str)
        if (kind := fields.get("kind", str)) not in list(Kind):
            raise FormatError(f'has a warning of the unknown kind "{kind}"; upgrade meterd')
        return cls(
            kind=Kind(kind),
            message=fields.prose("message"),
            site=fields.optional("site", str),
            start=None if start is None else read_time(start),
            end=None if end is None else read_time(end),
            seconds=fields.optional("seconds", int),
            reason=fields.optional("reason", str),
        )


@dataclass(frozen=True)
class Shares:
    """How well the sites saw their brokers, in percent of the time that they account for.

    `unknown` is the time of lines that have no coverage record.
    """

    exact: Decimal = Decimal("0.00")
    approximate: Decimal = Decimal("0.00")
    blind: Decimal = Decimal("0.00")
    unknown: Decimal = Decimal("0.00")

    def to_json(self) -> dict[str, object]:
        return {name: float(share) for name, share in asdict(self).items()}

    @classmethod
    def from_json(cls, fields: Fields) -> "Shares":
        return cls(*(Decimal(f"{fields.get(name, float):.2f}") for name in vars(cls())))


def write_time(stamp: int) -> str:
    """`2026-03-05T10:20:00Z`. It stops at the ends of the calendar."""
    moment = _EPOCH + timedelta(seconds=min(max(stamp, _FIRST), _LAST))
    return moment.isoformat().replace("+00:00", "Z")


def read_time(text: str) -> int:
    try:
        return (datetime.fromisoformat(text) - _EPOCH) // timedelta(seconds=1)
    except (TypeError, ValueError):
        raise FormatError(f'"{text[:40]}" is not a time such as 2026-03-05T10:20:00Z') from None
