"""What the vendor sets for a month: its bounds, the contract's terms, and the usage it voids.

A statement holds these values as they were applied, with every time in seconds. So a licensee can
recompute it without a time zone database, and after the contract has changed.
"""

from bisect import bisect_right
from dataclasses import asdict, dataclass
from operator import attrgetter

from meterd.formats.fields import Fields


@dataclass(frozen=True)
class Step:
    """The limit and the slot length that apply from the second `since`."""

    since: int
    limit: int | None = None
    slot_seconds: int = 600


@dataclass(frozen=True)
class MonthTerms:
    """The terms of one month, which has the slots that start from `start` and before `end`.

    The bounds are usually midnights in `timezone`. After a change of zone, a month starts where
    the one before it ended.
    """

    month: str
    timezone: str
    start: int
    end: int
    steps: tuple[Step, ...]
    """In order. There is at least one, and the first applies from `start`."""
    expires: str | None = None
    """The contract's last day."""
    expired_from: int | None = None
    """The first second after that day."""

    @property
    def seconds(self) -> range:
        return range(self.start, self.end)

    @property
    def limit(self) -> int | None:
        """The limit on the month's last day."""
        return self.steps[-1].limit

    def at(self, stamp: int) -> Step:
        return self.steps[max(bisect_right(self.steps, stamp, key=attrgetter("since")) - 1, 0)]

    def to_json(self) -> dict[str, object]:
        return {**asdict(self), "steps": list(map(asdict, self.steps))}

    @classmethod
    def from_json(cls, fields: Fields) -> "MonthTerms":
        return cls(
            month=fields.get("month", str),
            timezone=fields.get("timezone", str),
            start=fields.get("start", int),
            end=fields.get("end", int),
            steps=tuple(
                Step(s.get("since", int), s.optional("limit", int), s.get("slot_seconds", int))
                for s in fields.objects("steps")
            ),
            expires=fields.optional("expires", str),
            expired_from=fields.optional("expired_from", int),
        )


@dataclass(frozen=True)
class Void:
    """Usage that the vendor takes out of the figures: the lines that match all the parts given."""

    reason: str
    site: str | None = None
    key: str | None = None
    """The fingerprint of a key. A line does not name its key, so `instances` stands for it."""
    start: int | None = None
    end: int | None = None
    instances: frozenset[str] = frozenset()
    """The instances that signed with `key`."""
    id: int | None = None

    def applies_to(self, site: str, instance: str) -> bool:
        return self.site in (None, site) and (self.key is None or instance in self.instances)

    def within(self, seconds: range) -> range:
        """The part of `seconds` that lies in the voided period."""
        return range(
            seconds.start if self.start is None else max(self.start, seconds.start),
            seconds.stop if self.end is None else min(self.end, seconds.stop),
        )

    def to_json(self) -> dict[str, object]:
        return {**asdict(self), "instances": sorted(self.instances)}

    @classmethod
    def from_json(cls, fields: Fields) -> "Void":
        return cls(
            reason=fields.prose("reason"),
            site=fields.optional("site", str),
            key=fields.optional("key", str),
            start=fields.optional("start", int),
            end=fields.optional("end", int),
            instances=frozenset(fields.many("instances", str)),
            id=fields.optional("id", int),
        )
