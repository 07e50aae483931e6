"""The month-end: one month of every contract, with its state. It reads no lines and no sums."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import StrEnum

from sqlalchemy import Connection

from meterd.db.database import Database
from meterd.formats.warning import Kind
from meterd.receiver.billing.accounts import Account, read_accounts
from meterd.receiver.billing.progress import Progress
from meterd.receiver.billing.summary import Summary, summarise
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.billing.words import describe_amendment, describe_excess
from meterd.receiver.store import months, sites
from meterd.receiver.store.statements import Closing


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
    closing: Closing | None = None
    signed: Summary | None = None
    """What the latest statement says."""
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
        if not (self.closing and self.signed and self.closing.number == self.present.late_for):
            return 0
        # A late line that conflicts with another has a counter that the statement covers.
        return self.present.late_lines + max(0, self.present.conflicts - self.signed.conflicts)

    @property
    def if_amended(self) -> Summary | None:
        """None unless late lines, a void or a dated change would make another statement."""
        differs = self.signed and (self.late_lines or self.signed != self.present)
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
        # What is unreported up to the end is among the reasons why the month is incomplete.
        stated = (w for w in month.stated if not (month.incomplete and w.end == month.end))
        return list(dict.fromkeys([*found, *(w.message for w in (*stated, *month.warnings))]))

    @property
    def needs_attention(self) -> bool:
        if self.state is State.CLOSED:
            return self.if_amended is not None
        is_odd = self.figures.all_warnings or self.figures.seconds_over_limit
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
    accounts = read_accounts(connection, names, month=month)
    progress = sites.progress_of(connection, names)
    summaries = months.summaries_of_month(connection, month, names)
    return [
        _row(account, month, summaries.get(name), progress.get(name), now)
        for account in accounts
        for name in [account.contract.id]
    ]


def changed_since_closing(connection: Connection, account: Account) -> list[str]:
    """The contract's closed months for which an amendment would differ."""
    summaries = months.summaries_of_contract(connection, account.contract.id)
    rows = (_row(account, month, summaries.get(month), None, 0) for month in sorted(account.closed))
    return [row.month for row in rows if row.if_amended]


def _row(
    account: Account, month: str, summary: str | None, progress: str | None, now: float
) -> MonthRow:
    own = Summary.load(summary) if summary else summarise([], account.terms(month))
    reported = Progress.load(progress) if progress else Progress()
    awaited = reported.awaited(own, account.voids, account.retired, now)
    if awaited.missing or awaited.unreported or awaited.reasons:
        own = replace(
            own,
            missing=awaited.missing,
            stated=tuple(awaited.unreported),
            incomplete=awaited.reasons,
        )
    if closing := account.closed.get(month):
        state = State.CLOSED
    elif now < own.end:
        state = State.OPEN
    else:
        state = State.INCOMPLETE if awaited.reasons else State.READY
    signed = Summary.load(closing.summary) if closing else None
    archived = account.contract.archived is not None
    return MonthRow(account.contract.id, month, state, own, closing, signed, archived)
