"""Each month's sums, and whether lines have arrived since they were made.

Storing lines raises a count for their month. Sums are saved with the count that they were made
from, and a month is behind while the two differ. So a line that arrives while its month is being
added up is not missed.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import Connection, func, select, update

from meterd.db.database import upsert
from meterd.db.schema import month_sums, months
from meterd.formats.line import SESSIONS
from meterd.usage.aggregate import VERSION, MonthUsage, dump_months, load_months, months_touched

_CLAIM_SECONDS = 300
_BEHIND = months.c.summed_lines < months.c.lines


class StoredMonth(NamedTuple):
    """A month and its latest sums, which have an entry for each type that had lines."""

    name: str
    lines: int
    behind: bool
    sums: list[MonthUsage]


def note_lines(connection: Connection, contract: str, stamps: Iterable[int]) -> None:
    """Call it in the transaction that stores the lines, with the contract locked."""
    counts: Counter[str] = Counter()
    for hour, count in Counter(stamp // 3600 for stamp in stamps).items():
        for month in months_touched(hour * 3600):
            counts[month] += count
    if not counts:
        return
    statement = upsert(connection, months).values(summed_lines=0, version=VERSION, claimed=0)
    connection.execute(
        statement.on_conflict_do_update(
            index_elements=["contract", "month"],
            set_={"lines": months.c.lines + statement.excluded.lines},
        ),
        [{"contract": contract, "month": month, "lines": n} for month, n in sorted(counts.items())],
    )


def months_of(connection: Connection, contract: str) -> list[StoredMonth]:
    same = (month_sums.c.contract == months.c.contract) & (month_sums.c.month == months.c.month)
    query = (
        select(months.c.month, months.c.lines, _BEHIND, month_sums.c.sums)
        .select_from(months.outerjoin(month_sums, same))
        .where(months.c.contract == contract)
        .order_by(months.c.month)
    )
    found = []
    for name, lines, behind, text in connection.execute(query).all():
        sums = load_months(text or "")
        found.append(StoredMonth(name, lines, behind or sums is None, sums or []))
    return found


def keep_sums(
    connection: Connection, contract: str, month: str, lines: int, sums: list[MonthUsage]
) -> None:
    """`lines` is the month's count from before its lines were read. Older sums replace no newer."""
    peak = next((float(max(usage.totals)) for usage in sums if usage.type == SESSIONS), None)
    changed = connection.execute(
        update(months)
        .where(months.c.contract == contract, months.c.month == month)
        .where(months.c.summed_lines <= lines)
        .values(summed_lines=lines, version=VERSION, claimed=0, peak=peak)
    )
    if changed.rowcount:
        new = upsert(connection, month_sums).values(
            contract=contract, month=month, sums=dump_months(sums)
        )
        connection.execute(
            new.on_conflict_do_update(
                index_elements=["contract", "month"], set_={"sums": new.excluded.sums}
            )
        )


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
