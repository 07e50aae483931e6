"""The month-end: one month of every contract, with its state. It reads no lines and no sums."""

from collections.abc import Collection, Set
from dataclasses import dataclass, replace
from enum import StrEnum

from sqlalchemy import Connection

from meterd.db.database import Database
from meterd.formats.warning import Kind
from meterd.receiver.billing.accounts import Account, read_accounts
from meterd.receiver.billing.progress import Progress
from meterd.receiver.billing.summary import Summary, summarise
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.billing.words import describe_amendment, describe_conflicts, describe_excess
from meterd.receiver.store import contracts, months, sites, statements, voids

# For more contracts than this, it is quicker to read them all than to name them in a query.
_MAX_NAMES = 2000


class State(StrEnum):
    """How far a contract's month has come."""

    OPEN = "open"
    INCOMPLETE = "incomplete"
    READY = "ready"
    CLOSED = "closed"


@dataclass(frozen=True)
class MonthRow:
    """One contract's month."""

    contract: str
    month: str
    state: State
    present: Summary
    """What a statement would say now."""
    statement: int | None = None
    signed: Summary | None = None
    """The number of the latest statement, and what it says."""
    archived: bool = False
    behind: bool = False
    """Whether lines are still being added up, so that the row may be out of date."""

    @property
    def figures(self) -> Summary:
        return self.signed or self.present

    @property
    def kinds(self) -> list[Kind]:
        """Of its warnings, each once."""
        return list(dict.fromkeys(warning.kind for warning in self.figures.all_warnings))

    @property
    def late_lines(self) -> int:
        if self.signed is None:
            return 0
        late = self.present.late_lines if self.present.late_for == self.statement else 0
        # A late line that conflicts with another has a counter that the statement covers.
        return late + max(0, self.present.conflicts - self.signed.conflicts)

    @property
    def if_amended(self) -> Summary | None:
        """None unless late or missing lines, a void or a dated change make another statement."""
        if self.signed is None or self.signed is self.present:
            return None
        has_turned_incomplete = self.present.incomplete and not self.signed.incomplete
        differs = self.late_lines or has_turned_incomplete or self.signed != self.present
        return self.present if differs else None

    @property
    def remarks(self) -> list[str]:
        """What a clerk should know, in sentences. The most pressing come first."""
        month, found = self.figures, []
        if self.if_amended:
            found.append(describe_amendment(month, self.present, self.late_lines))
        found += month.incomplete
        if month.seconds_over_limit:
            found.append(describe_excess(month))
        if month.conflicts:
            found.append(describe_conflicts(month))
        # What is unreported up to the end is among the reasons why the month is incomplete.
        stated = (w for w in month.stated if not (month.incomplete and w.end == month.end))
        return list(dict.fromkeys([*found, *(w.message for w in (*stated, *month.warnings))]))

    @property
    def needs_attention(self) -> bool:
        if self.state is State.CLOSED:
            return self.if_amended is not None
        month = self.figures
        is_odd = month.all_warnings or month.seconds_over_limit or month.conflicts
        return self.state is State.INCOMPLETE or bool(is_odd)


@dataclass(frozen=True)
class MonthEnd:
    """The rows of the contracts that are not archived. Those that need attention come first."""

    rows: list[MonthRow]
    archived_in_use: list[str]
    """The archived contracts that have use in this month for which there is no statement."""


_ORDER = {
    state: n for n, state in enumerate((State.INCOMPLETE, State.READY, State.OPEN, State.CLOSED))
}


def month_end(
    database: Database, month: str, now: float, *, max_lines: int | None = None
) -> MonthEnd:
    """Blocks. With `max_lines`, it leaves behind what would take more lines to add up."""
    behind = catch_up(database, max_lines=max_lines)
    with database.reading() as connection:
        every = read_rows(connection, month, now)
    rows = [replace(r, behind=True) if r.contract in behind else r for r in every if not r.archived]
    rows.sort(key=lambda row: (not row.needs_attention, _ORDER[row.state], row.contract))
    unbilled = (r for r in every if r.archived and (r.late_lines if r.signed else r.present.peak))
    return MonthEnd(rows, [row.contract for row in unbilled])


def read_rows(
    connection: Connection, month: str, now: float, names: Collection[str] | None = None
) -> list[MonthRow]:
    """In the order of their ids, archived ones too. Call `catch_up` first."""
    # Statements are read first. Then none is compared with a summary that is older than it.
    signed = statements.latest_summaries(connection, month, names)
    listed = contracts.archived_by_name(connection, names)
    progress = sites.progress_of(connection, names)
    summaries = months.summaries_of_month(connection, month, names)
    in_force = voids.voids_in_force(connection, names)
    retired, joined = sites.retirements_of(connection, names), sites.silent_joins(connection, names)
    blank = _blank_summaries(connection, month, listed.keys() - summaries.keys())
    rows = []
    for name, archived in listed.items():
        own = blank.get(name) or Summary.load(summaries[name])
        number, said = signed.get(name, (None, None))
        frozen = said and (own if said == summaries.get(name) else Summary.load(said))
        reported = Progress.load(progress[name]) if name in progress else Progress()
        lacks = reported.awaited(
            own, in_force.get(name, ()), retired.get(name, {}), joined.get(name, {}), now
        )
        if lacks.missing or lacks.unreported or lacks.reasons:
            own = replace(
                own, missing=lacks.missing, stated=lacks.unreported, incomplete=lacks.reasons
            )
        state = State.INCOMPLETE if lacks.reasons else State.READY
        state = State.CLOSED if number else State.OPEN if now < own.end else state
        rows.append(MonthRow(name, month, state, own, number, frozen or None, archived))
    return rows


def changed_since_closing(connection: Connection, account: Account) -> list[str]:
    """The contract's closed months for which an amendment would differ."""
    name, changed = account.contract.id, []
    summaries = months.summaries_of_contract(connection, name)
    for month, closing in sorted(account.closed.items()):
        text, signed = summaries.get(month), Summary.load(closing.summary)
        present = Summary.load(text) if text else summarise([], account.terms(month))
        if MonthRow(name, month, State.CLOSED, present, closing.number, signed).if_amended:
            changed.append(month)
    return changed


def _blank_summaries(connection: Connection, month: str, names: Set[str]) -> dict[str, Summary]:
    """For the contracts that have no line near the month, so that only their terms can be told."""
    accounts = read_accounts(connection, names if len(names) <= _MAX_NAMES else None, month=month)
    return {
        account.contract.id: summarise([], account.terms(month))
        for account in accounts
        if account.contract.id in names
    }
