"""A contract's terms over time, and what they make the terms of one month.

Each term is a list of steps: a day, and the value from that day until the next step. A change with
a day adds a step. A change without one replaces all the steps.

A day begins at midnight in the zone that is in force on that day, and a month ends where the next
begins. So however the zone changes, no second lies in two months or in none.
"""

import json
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from operator import itemgetter
from typing import Any

from meterd.formats.terms import MonthTerms, Step
from meterd.receiver.billing.months import first_day, last_day
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.terms import Change, Term
from meterd.usage.aggregate import USUAL_SECONDS
from meterd.usage.calendar import ALL_TIME, midnight, zone_named

_VERSION = 1


@dataclass(frozen=True)
class Schedule:
    """Every term's steps, the first of which is from `date.min`, up to the change `last_change`."""

    steps: Mapping[Term, tuple[tuple[date, Any], ...]]
    last_change: int = 0

    @classmethod
    def of(cls, contract: Contract, changes: Iterable[Change]) -> "Schedule":
        """For the months that are not closed.

        The contract's own row has its first limit and its last day. A new last day applies at once.
        """
        own = {
            Term.LIMIT: contract.limit,
            Term.EXPIRES: contract.expires and contract.expires.isoformat(),
        }
        first = {Term.TIMEZONE: "UTC", Term.SLOT: USUAL_SECONDS, **own}
        return cls({term: ((date.min, value),) for term, value in first.items()}).changed(
            Change(change.id, change.term, None, own[change.term])
            if change.term is Term.EXPIRES or (change.term is Term.LIMIT and not change.since)
            else change
            for change in changes
        )

    def changed(self, changes: Iterable[Change]) -> "Schedule":
        steps, last = dict(self.steps), self.last_change
        for change in changes:
            last = change.id
            if change.since is None:
                steps[change.term] = ((date.min, change.value),)
            else:
                by_day = dict(steps[change.term]) | {change.since: change.value}
                steps[change.term] = tuple(sorted(by_day.items(), key=itemgetter(0)))
        return Schedule(steps, last)

    def on(self, term: Term, day: date) -> Any:
        steps = self.steps[term]
        return steps[bisect_right(steps, day, key=itemgetter(0)) - 1][1]

    def at(self, term: Term, now: float) -> Any:
        steps = self.steps[term]
        return next((v for day, v in reversed(steps[1:]) if self.start_of(day) <= now), steps[0][1])

    def start_of(self, day: date) -> int:
        return midnight(day, zone_named(self.on(Term.TIMEZONE, day)))

    def end_of(self, day: date) -> int:
        return ALL_TIME.stop if day == date.max else self.start_of(day + timedelta(days=1))

    def seconds(self, month: str) -> range:
        return range(self.start_of(first_day(month)), self.end_of(last_day(month)))

    def terms(self, month: str, seconds: range) -> MonthTerms:
        """`seconds` are the month's own, unless a statement has fixed its start or its end."""
        first, last = first_day(month), last_day(month)
        starts = {first: seconds.start} | {
            day: max(seconds.start, self.start_of(day))
            for day, _ in (*self.steps[Term.LIMIT], *self.steps[Term.SLOT])
            if first < day <= last
        }
        # Of two days that begin together, the later one counts.
        days = {since: day for day, since in sorted(starts.items()) if since < seconds.stop}
        expires = self.on(Term.EXPIRES, last)
        return MonthTerms(
            month=month,
            timezone=self.on(Term.TIMEZONE, last),
            start=seconds.start,
            end=seconds.stop,
            steps=tuple(
                Step(since, self.on(Term.LIMIT, day), self.on(Term.SLOT, day))
                for since, day in days.items()
            ),
            expires=expires,
            expired_from=expires and self.end_of(date.fromisoformat(expires)),
        )

    def dump(self) -> str:
        return json.dumps({"version": _VERSION, **vars(self)}, default=date.isoformat)

    @classmethod
    def load(cls, text: str) -> "Schedule":
        fields = json.loads(text)
        steps = {
            Term(term): tuple((date.fromisoformat(day), value) for day, value in pairs)
            for term, pairs in fields["steps"].items()
        }
        return cls(steps, fields["last_change"])
