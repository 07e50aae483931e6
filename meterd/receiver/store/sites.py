"""What each contract's sites have reported, and the sites from which no more is expected."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise

from sqlalchemy import Connection, bindparam, case, delete, func, select

from meterd.db.billing_schema import reporting, retired_sites
from meterd.db.database import upsert
from meterd.db.schema import contract_keys, invitation_uses, invitations, lines, streams
from meterd.formats.coverage import COVERAGE, parse_record
from meterd.formats.rangeset import RangeSet
from meterd.receiver.store.contracts import of_contracts
from meterd.usage.instances import server_name
from meterd.usage.slots import TOLERANCE_SECONDS

_STAMP = select(func.min(lines.c.stamp)).where(
    lines.c.stream == bindparam("stream"), lines.c.counter == bindparam("counter")
)


@dataclass(frozen=True)
class StreamWithHoles:
    """A stream that lacks counters below its highest. `site` is None if it has no records.

    Each hole is the stamp before it (None at the start), the stamp after it, and its size.
    """

    instance: str
    type: str
    mac: str
    signer: str
    site: str | None
    holes: list[tuple[int | None, int, int]]


def streams_with_holes(connection: Connection, contract: str) -> Iterator[StreamWithHoles]:
    """Streams of lines only: the counters of records have gaps by design."""
    counters = streams.c.counters
    is_whole = ~counters.contains(",") & (counters.startswith("1-") | (counters == "1"))
    query = select(streams).where(streams.c.contract == contract, streams.c.type != COVERAGE)
    for row in connection.execute(query.where(~is_whole).order_by(streams.c.id)).all():

        def stamp(counter: int, stream: int = row.id) -> int:
            return int(connection.scalar(_STAMP, {"stream": stream, "counter": counter}) or 0)

        ranges = RangeSet.parse(row.counters).ranges
        first = ranges[0][0]
        holes: list[tuple[int | None, int, int]] = [(None, stamp(first), first - 1)] * (first > 1)
        holes += [(stamp(a), stamp(b), b - a - 1) for (_, a), (b, _) in pairwise(ranges)]
        site = _site_of(connection, contract, row.instance)
        yield StreamWithHoles(row.instance, row.type, row.mac, row.signer, site, holes)


def horizons(connection: Connection, contract: str) -> dict[str, int]:
    """For each site that has reported on the future, the last second of which it can have known.

    A stream proves nothing about the time after its latest line arrived.
    """
    arrived = streams.c.received + TOLERANCE_SECONDS
    is_ahead = streams.c.last_stamp > arrived
    proven = case((is_ahead, arrived), else_=streams.c.last_stamp).label("proven")
    query = select(streams.c.instance, streams.c.mac, proven).filter_by(contract=contract)

    def site_of(instance: str, mac: str) -> str:
        return _site_of(connection, contract, instance) or server_name(mac, instance)

    ahead = connection.execute(query.where(is_ahead)).all()
    wanted = {site_of(row.instance, row.mac) for row in ahead}
    found: dict[str, int] = {}
    for row in connection.execute(query.order_by(proven.desc())).all() if wanted else ():
        if (site := site_of(row.instance, row.mac)) in wanted:
            found.setdefault(site, row.proven)
        if found.keys() == wanted:
            break
    return found


def silent_joins(
    connection: Connection, names: Collection[str] | None
) -> dict[str, dict[str, int]]:
    """By contract and site, when it joined with a key that is valid but has signed nothing here."""
    contract, key = invitations.c.contract, invitation_uses.c.fingerprint
    signed = select(streams.c.id).where(streams.c.contract == contract, streams.c.signer == key)
    query = (
        select(contract, invitation_uses.c.site, invitation_uses.c.time)
        .join_from(invitation_uses, invitations)
        .join(
            contract_keys,
            (contract_keys.c.contract == contract) & (contract_keys.c.fingerprint == key),
        )
        .where(of_contracts(invitations, names), contract_keys.c.revoked.is_(None))
        .where(~signed.exists())
    )
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for name, site, joined in connection.execute(query.order_by(invitation_uses.c.time)).all():
        found[name].setdefault(site, joined)
    return dict(found)


def signers_of(connection: Connection, contract: str) -> dict[str, str]:
    """By instance, the fingerprint of its key."""
    query = select(streams.c.instance, streams.c.signer).where(streams.c.contract == contract)
    return dict(connection.execute(query).all())


def keep_progress(connection: Connection, contract: str, progress: str) -> None:
    new = upsert(connection, reporting).values(contract=contract, progress=progress)
    connection.execute(
        new.on_conflict_do_update(index_elements=["contract"], set_={"progress": progress})
    )


def progress_of(connection: Connection, names: Collection[str] | None) -> dict[str, str]:
    query = select(reporting).where(of_contracts(reporting, names))
    return dict(connection.execute(query).all())


def retire_site(connection: Connection, contract: str, site: str, *, now: float) -> None:
    new = upsert(connection, retired_sites).values(contract=contract, site=site, retired=int(now))
    connection.execute(
        new.on_conflict_do_update(index_elements=["contract", "site"], set_={"retired": int(now)})
    )


def expect_site(connection: Connection, contract: str, site: str) -> None:
    which = retired_sites.c.contract == contract, retired_sites.c.site == site
    connection.execute(delete(retired_sites).where(*which))


def retirements_of(
    connection: Connection, names: Collection[str] | None
) -> dict[str, dict[str, int]]:
    """By contract and site, when it was retired."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    query = select(retired_sites).where(of_contracts(retired_sites, names))
    for contract, site, retired in connection.execute(query):
        found[contract][site] = retired
    return dict(found)


def _site_of(connection: Connection, contract: str, instance: str) -> str | None:
    query = select(lines.c.text).join(streams, streams.c.id == lines.c.stream)
    query = query.where(
        streams.c.contract == contract, streams.c.instance == instance, streams.c.type == COVERAGE
    )
    text = connection.scalar(query.order_by(lines.c.counter, lines.c.variant).limit(1))
    return parse_record(text).coverage.site if text else None
