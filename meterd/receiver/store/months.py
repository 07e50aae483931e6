"""Each month's sums and summary, and what has changed since they were made.

Storing lines raises a count for their month, and marks their days. A change of terms or voids
raises the count too. Sums are saved with the count that they were made from, and a month is behind
while the two differ. So a line that arrives while its month is being added up is not missed.

The days are UTC days, whatever the contract's zone. A month in any zone lies within the UTC month
of its name and one day on either side, so a line near midnight marks two months.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, case, func, select, update

from meterd.db.billing_schema import month_summaries
from meterd.db.database import upsert
from meterd.db.schema import month_sums, months
from meterd.formats.line import SESSIONS
from meterd.formats.rangeset import RangeSet
from meterd.usage.aggregate import VERSION, MonthUsage, dump_months, load_months
from meterd.usage.calendar import month_of, seconds_of

_CLAIM_SECONDS = 300
_DAY_SECONDS = 86400
# In `changed`, bit 0 is the day before the month. The bit after the days is for any other change.
_DAYS = 33
_NO_DAY = 1 << _DAYS

_BEHIND = months.c.summed_lines < months.c.lines
_STALE = _BEHIND | (months.c.version != VERSION)
_WITH_SUMS = months.outerjoin(
    month_sums,
    (month_sums.c.contract == months.c.contract) & (month_sums.c.month == months.c.month),
)


class StoredMonth(NamedTuple):
    """A month and its latest sums, which have an entry for each type that had lines."""

    name: str
    lines: int
    behind: bool
    sums: list[MonthUsage]


class StoredSummary(NamedTuple):
    """A month's summary and its sites as text, and the two facts that a query asks of it."""

    summary: str
    sites: str
    over_limit: bool
    has_warnings: bool


class Backlog(NamedTuple):
    """A month's count, its days' sums if they can be used, and the seconds changed since those."""

    lines: int
    days: str | None
    changed: RangeSet


def note_lines(connection: Connection, contract: str, stamps: Iterable[int]) -> None:
    """Call it in the transaction that stores the lines, with the contract locked."""
    counts: Counter[str] = Counter()
    changed: Counter[str] = Counter()
    for day, count in Counter(stamp // _DAY_SECONDS for stamp in stamps).items():
        for month in {month_of(near * _DAY_SECONDS) for near in (day - 1, day + 1)}:
            counts[month] += count
            changed[month] |= 1 << (day - _day_before(month))
    if not counts:
        return
    new = upsert(connection, months).values(summed_lines=0, version=VERSION, claimed=0)
    merged = {
        "lines": months.c.lines + new.excluded.lines,
        "changed": months.c.changed.bitwise_or(new.excluded.changed),
    }
    connection.execute(
        new.on_conflict_do_update(index_elements=["contract", "month"], set_=merged),
        [
            {"contract": contract, "month": month, "lines": count, "changed": changed[month]}
            for month, count in sorted(counts.items())
        ],
    )


def note_change(connection: Connection, contract: str) -> None:
    """For a change of anything but lines that the figures depend on. Lock the contract first."""
    marked = {"lines": months.c.lines + 1, "changed": months.c.changed.bitwise_or(_NO_DAY)}
    connection.execute(update(months).where(months.c.contract == contract).values(marked))


def note_new_zone(connection: Connection, contract: str) -> None:
    """Version 0.1 marked only UTC months, so the new zone may move lines to one with no row."""
    names = connection.scalars(select(months.c.month).where(months.c.contract == contract))
    edges = [stamp for span in map(seconds_of, names) for stamp in (span[0], span[-1])]
    note_lines(connection, contract, edges)


def months_of(connection: Connection, contract: str) -> list[StoredMonth]:
    query = select(months.c.month, months.c.lines, _STALE, month_sums.c.sums)
    query = query.select_from(_WITH_SUMS).where(months.c.contract == contract)
    found = []
    for name, lines, behind, text in connection.execute(query.order_by(months.c.month)).all():
        sums = load_months(text or "")
        found.append(StoredMonth(name, lines, bool(behind) or sums is None, sums or []))
    return found


def count_of(connection: Connection, contract: str, month: str) -> int:
    """A number that stays the same while nothing arrives for the month, and nothing changes."""
    which = months.c.contract == contract, months.c.month == month
    return connection.scalar(select(months.c.lines).where(*which)) or 0


def backlog_of(connection: Connection, contract: str, month: str) -> Backlog:
    """It is read in one statement, so that its parts fit together."""
    query = select(months, month_sums.c.days).select_from(_WITH_SUMS)
    row = connection.execute(
        query.where(months.c.contract == contract, months.c.month == month)
    ).one()
    days = (_day_before(month) + bit for bit in range(_DAYS) if row.changed >> bit & 1)
    changed = RangeSet.spanning((day * _DAY_SECONDS, (day + 1) * _DAY_SECONDS - 1) for day in days)
    # During an upgrade, a receiver of an earlier version may still store lines, and marks no days.
    is_usable = row.version == VERSION and row.summed_lines and row.changed
    return Backlog(row.lines, row.days if is_usable else None, changed)


def keep_sums(
    connection: Connection,
    contract: str,
    month: str,
    lines: int,
    sums: list[MonthUsage],
    days: str | None = None,
) -> bool:
    """`lines` is the month's count from before its lines were read. False if newer sums exist."""
    totals = (usage.totals for usage in sums if usage.type == SESSIONS and usage.totals)
    peak = next((float(max(values)) for values in totals), None)
    still_changed = case((months.c.lines == lines, 0), else_=months.c.changed)
    updated = connection.execute(
        update(months)
        .where(months.c.contract == contract, months.c.month == month)
        .where(months.c.summed_lines <= lines)
        .values(summed_lines=lines, version=VERSION, claimed=0, peak=peak, changed=still_changed)
    )
    if not updated.rowcount:
        return False
    new = upsert(connection, month_sums).values(
        contract=contract, month=month, sums=dump_months(sums), days=days
    )
    replaced = {"sums": new.excluded.sums, "days": new.excluded.days}
    connection.execute(
        new.on_conflict_do_update(index_elements=["contract", "month"], set_=replaced)
    )
    return True


def keep_summary(connection: Connection, contract: str, month: str, stored: StoredSummary) -> None:
    values = stored._asdict()
    new = upsert(connection, month_summaries).values(contract=contract, month=month, **values)
    connection.execute(new.on_conflict_do_update(index_elements=["contract", "month"], set_=values))


def sites_of_months(connection: Connection, contract: str) -> list[str]:
    return list(connection.scalars(select(month_summaries.c.sites).filter_by(contract=contract)))


def summaries_of_contract(connection: Connection, contract: str) -> dict[str, str]:
    """By month."""
    query = select(month_summaries.c.month, month_summaries.c.summary).filter_by(contract=contract)
    return dict(connection.execute(query).all())


def summaries_of_month(
    connection: Connection, month: str, names: Collection[str] | None
) -> dict[str, str]:
    """By contract. None stands for every contract."""
    query = select(month_summaries.c.contract, month_summaries.c.summary)
    if names is not None:
        query = query.where(month_summaries.c.contract.in_(names))
    return dict(connection.execute(query.where(month_summaries.c.month == month)).all())


def months_behind(
    connection: Connection, names: Collection[str] | None
) -> list[tuple[str, str, int]]:
    """Each is a contract, a month and its count. None stands for every contract."""
    query = select(months.c.contract, months.c.month, months.c.lines).where(_STALE)
    if names is not None:
        query = query.where(months.c.contract.in_(names))
    return sorted((contract, month, count) for contract, month, count in connection.execute(query))


def contracts_behind(connection: Connection) -> dict[str, int]:
    """Each with a number that stays the same while no lines arrive."""
    query = select(months.c.contract, func.sum(months.c.lines)).where(_BEHIND)
    return {name: int(n) for name, n in connection.execute(query.group_by(months.c.contract))}


def claim_month(connection: Connection, contract: str, *, now: float) -> tuple[str, int] | None:
    """The latest month that is behind, and its count. Other receivers leave it be for a while."""
    free = months.c.contract == contract, _BEHIND, func.abs(months.c.claimed - now) > _CLAIM_SECONDS
    latest = select(func.max(months.c.month)).where(*free).correlate(None).scalar_subquery()
    claim = update(months).where(*free, months.c.month == latest).values(claimed=int(now))
    row = connection.execute(claim.returning(months.c.month, months.c.lines)).first()
    return (row.month, row.lines) if row else None


def discard_sums(connection: Connection, contract: str, names: Iterable[str]) -> None:
    which = months.c.contract == contract, months.c.month.in_(list(names))
    connection.execute(update(months).where(*which).values(summed_lines=0))


def discard_other_versions(connection: Connection) -> None:
    connection.execute(update(months).where(months.c.version != VERSION).values(summed_lines=0))


def _day_before(month: str) -> int:
    return seconds_of(month).start // _DAY_SECONDS - 1
