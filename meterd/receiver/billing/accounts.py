"""All that a contract's figures depend on besides its lines, read for many contracts at once.

A closed month keeps the terms of its statement. Only a dated change that covers it, and was made
since, reaches an amendment. A month next to a closed one begins or ends where that one's statement
does, so that a new time zone cannot bill a second twice.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlalchemy import Connection

from meterd.formats.terms import MonthTerms, Void
from meterd.receiver.billing.months import last_day, shifted
from meterd.receiver.billing.schedule import Schedule
from meterd.receiver.store import contracts, sites, statements, terms, voids
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.statements import Closing
from meterd.receiver.store.terms import Change, Term


@dataclass(frozen=True)
class Account:
    """A contract with its changes of terms, its voids in force, and what has been closed."""

    contract: Contract
    changes: Sequence[Change]
    voids: Sequence[Void]
    retired: Mapping[str, int]
    """By site, when it was retired."""
    closed: Mapping[str, Closing]
    """By month, the latest statement."""

    @cached_property
    def schedule(self) -> Schedule:
        """For the months that are not closed."""
        return Schedule.of(self.contract, self.changes)

    def schedule_of(self, month: str) -> Schedule:
        """For the month's next statement."""
        if (closing := self.closed.get(month)) is None:
            return self.schedule
        signed = Schedule.load(closing.terms)
        return signed.changed(
            change
            for change in self.changes
            if change.id > signed.last_change and change.since and change.since <= last_day(month)
        )

    def terms(self, month: str) -> MonthTerms:
        """For the month's next statement."""
        schedule = self.schedule_of(month)
        seconds = schedule.seconds(month)
        start, stop = seconds.start, seconds.stop
        if closing := self.closed.get(month):
            signed = Schedule.load(closing.terms).seconds(month)
            start = closing.start if start == signed.start else start
            stop = closing.stop if stop == signed.stop else stop
        elif after := self.closed.get(shifted(month, 1)):
            stop = after.start
        if before := self.closed.get(shifted(month, -1)):
            start = before.stop
        return schedule.terms(month, range(start, stop))


def read_accounts(
    connection: Connection, names: Collection[str] | None = None, *, month: str | None = None
) -> list[Account]:
    """Without `names`, every contract's. With `month`, they are good for that month only."""
    near = month and [shifted(month, count) for count in (-1, 0, 1)]
    closed = statements.latest_closings(connection, names, near or None)
    changes, in_force = terms.changes_of(connection, names), voids.voids_in_force(connection, names)
    retired = sites.retirements_of(connection, names)
    return [
        Account(
            contract,
            changes.get(contract.id, ()),
            in_force.get(contract.id, ()),
            retired.get(contract.id, {}),
            closed.get(contract.id, {}),
        )
        for contract in contracts.contracts_named(connection, names)
    ]


def read_account(connection: Connection, contract: str, *, month: str | None = None) -> Account:
    return read_accounts(connection, [contract], month=month)[0]


def limit_at(connection: Connection, contract: Contract, now: float) -> int | None:
    """The limit that is in force, for a licence."""
    changes = terms.changes_of(connection, [contract.id]).get(contract.id, ())
    limit: int | None = Schedule.of(contract, changes).at(Term.LIMIT, now)
    return limit
