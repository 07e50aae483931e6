"""Limits on how often something may be tried, shared by all receivers on one database."""

from collections.abc import Mapping
from ipaddress import ip_network

from sqlalchemy import Connection, delete, select, update

from meterd.db.database import Database, upsert
from meterd.db.schema import attempts


def network_of(address: object) -> str:
    """What a limit for each caller counts by. One IPv6 subscriber has a whole /64."""
    text = str(address)
    return str(ip_network((text, 64), strict=False)) if ":" in text else text


def take_attempt(database: Database, limits: Mapping[str, int], *, window: int, now: float) -> int:
    """Counts one attempt under each name, in order, up to the first that is over its limit.

    Returns the seconds to wait, or 0 to go ahead. Counting comes before trying, so that attempts
    made at the same moment cannot all slip through.
    """
    with database.writing() as connection:
        connection.execute(delete(attempts).where(attempts.c.until <= int(now)))
    for name, limit in limits.items():
        with database.writing() as connection:
            count, until = connection.execute(
                upsert(connection, attempts)
                .values(name=name, until=int(now) + window, count=1)
                .on_conflict_do_update(
                    index_elements=["name"], set_={"count": attempts.c["count"] + 1}
                )
                .returning(attempts.c["count"], attempts.c.until)
            ).one()
        if count > limit:
            return max(1, int(until - now))
    return 0


def wait_before(database: Database, limits: Mapping[str, int], *, now: float) -> int:
    """The seconds to wait if any of these limits is reached, or 0. It counts no attempt."""
    query = select(attempts).where(attempts.c.name.in_(limits), attempts.c.until > int(now))
    with database.reading() as connection:
        rows = connection.execute(query).mappings()
        ends = [row["until"] for row in rows if row["count"] >= limits[row["name"]]]
    return max(1, int(max(ends) - now)) if ends else 0


def note_health_check(connection: Connection, *, now: float) -> None:
    """A write that changes a row, yet means nothing. `take_attempt` clears it away."""
    row = upsert(connection, attempts).values(name="health", until=int(now), count=0)
    flipped = {"count": 1 - attempts.c["count"]}
    connection.execute(row.on_conflict_do_update(index_elements=["name"], set_=flipped))


def refund_attempt(database: Database, limits: Mapping[str, int]) -> None:
    """For an attempt that succeeded."""
    for name in limits:
        with database.writing() as connection:
            connection.execute(
                update(attempts)
                .where(attempts.c.name == name, attempts.c["count"] > 0)
                .values(count=attempts.c["count"] - 1)
            )
