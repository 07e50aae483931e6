"""Which contracts are over their limit, overdue or expired. It reads no lines, so it is quick."""

from dataclasses import dataclass
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Subquery, case, func, select

from meterd.db.billing_schema import archived_contracts, month_summaries
from meterd.db.schema import contracts, months, streams
from meterd.formats.coverage import COVERAGE
from meterd.usage.calendar import moment, month_of, seconds_of

_DAY_SECONDS = 86400


@dataclass(frozen=True)
class ContractStatus:
    """The state of one contract, as the pages show it.

    `peak` and `has_warnings` are of this month and the last. `limit` is the one from before any
    dated change. A contract that is expired or archived is never overdue.
    """

    contract: str
    limit: int | None
    expires: str | None
    peak: Decimal | None
    last_line: int | None
    over_limit: bool
    overdue: bool
    expired: bool
    archived: bool = False
    has_warnings: bool = False


@dataclass(frozen=True)
class StatusCounts:
    """How many contracts there are, and how many are over their limit or overdue."""

    contracts: int
    over_limit: int
    overdue: int


class StatusQuery:
    """A query for the status of the contracts whose id contains `search`, in any letter case."""

    def __init__(self, now: float, overdue_after: timedelta, search: str = "") -> None:
        this_month = month_of(int(now))
        recent = [month_of(seconds_of(this_month).start - 1), this_month]
        peak = select(func.max(months.c.peak)).where(
            months.c.contract == contracts.c.id, months.c.month.in_(recent)
        )
        summaries = select(month_summaries.c.contract).where(
            month_summaries.c.contract == contracts.c.id, month_summaries.c.month.in_(recent)
        )
        # A server whose clock ran years ahead must not keep its contract from falling overdue.
        last = select(func.max(streams.c.last_stamp)).where(
            streams.c.contract == contracts.c.id,
            streams.c.last_stamp < int(now) + _DAY_SECONDS,
            streams.c.type != COVERAGE,
        )
        query = select(
            contracts,
            peak.scalar_subquery().label("peak"),
            last.scalar_subquery().label("last"),
            summaries.where(month_summaries.c.over_limit).exists().label("was_over"),
            summaries.where(month_summaries.c.has_warnings).exists().label("has_warnings"),
            archived_contracts.c.archived.is_not(None).label("archived"),
        ).select_from(contracts.outerjoin(archived_contracts))
        if search:
            query = query.where(contracts.c.id.icontains(search, autoescape=True))
        self._rows: Subquery = query.subquery()
        row = self._rows.c
        silent = func.coalesce(row.last, row.created) < int(now - overdue_after.total_seconds())
        expired = _flag(row.expires < moment(int(now)).date().isoformat())
        self._over_limit = _flag(row.was_over).label("over_limit")
        self._overdue = _flag(silent & (expired == 0) & ~row.archived).label("overdue")
        self._all = select(self._rows, self._over_limit, self._overdue, expired.label("expired"))

    def counts(self, connection: Connection) -> StatusCounts:
        sums = (func.coalesce(func.sum(flag), 0) for flag in (self._over_limit, self._overdue))
        row = connection.execute(select(func.count(), *sums).select_from(self._rows)).one()
        return StatusCounts(*map(int, row))

    def urgent_first(self, connection: Connection, skip: int, count: int) -> list[ContractStatus]:
        urgency = self._over_limit.desc(), self._overdue.desc(), self._rows.c.archived
        query = self._all.order_by(*urgency, self._rows.c.id)
        return list(map(_status, connection.execute(query.offset(skip).limit(count))))

    def of(self, connection: Connection, contract: str) -> ContractStatus:
        return _status(connection.execute(self._all.where(self._rows.c.id == contract)).one())


def _flag(condition: ColumnElement[bool]) -> ColumnElement[int]:
    """0 where the condition is NULL, too."""
    return case((condition, 1), else_=0)


def _status(row: Row[Any]) -> ContractStatus:
    peak = row.peak
    return ContractStatus(
        contract=row.id,
        limit=row.session_limit,
        expires=row.expires,
        peak=None if peak is None else Decimal(repr(peak)).quantize(Decimal("0.01"), ROUND_HALF_UP),
        last_line=row.last,
        over_limit=bool(row.over_limit),
        overdue=bool(row.overdue),
        expired=bool(row.expired),
        archived=bool(row.archived),
        has_warnings=bool(row.has_warnings),
    )
