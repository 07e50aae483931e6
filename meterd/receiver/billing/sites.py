"""A contract's sites, as the clerk sees and names them."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum

from sqlalchemy import Connection

from meterd.base.text import printable
from meterd.db.database import Database
from meterd.errors import ConfigError
from meterd.receiver.billing.progress import Progress
from meterd.receiver.billing.summary import SiteSummary, load_sites
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.store import contracts, months, sites


class SiteState(StrEnum):
    """A site's state. A month waits only for a site that is `expected`."""

    EXPECTED = "expected"
    RETIRED = "retired"
    VOIDED = "voided"
    RENAMED = "renamed"
    """It goes on under another name, as after an upgrade."""


@dataclass(frozen=True)
class Site:
    """A site, and the time from its first report to the end of its last.

    For a site that has sent nothing yet, `first` is when it joined, and `until` is None.
    """

    site: str
    state: SiteState
    macs: Sequence[str]
    first: int
    until: int | None


def known_sites(
    database: Database, contract: str, now: float, *, as_summed: bool = False
) -> list[Site]:
    """Blocks. With `as_summed`, it does not wait for new lines to be added up."""
    with database.reading() as connection:
        contracts.require_contract(connection, contract)
    if not as_summed:
        catch_up(database, [contract])
    with database.reading() as connection:
        summaries = load_sites(months.sites_of_months(connection, contract))
        stored = sites.progress_of(connection, [contract]).get(contract)
        retired = sites.retirements_of(connection, [contract]).get(contract, {})
        joined = sites.silent_joins(connection, [contract]).get(contract, {})
    progress = Progress.load(stored) if stored else Progress()
    by_name: defaultdict[str, list[SiteSummary]] = defaultdict(list)
    for site in summaries:
        by_name[site.site].append(site)

    def state(name: str) -> SiteState:
        if name in progress.sites:
            is_retired = progress.is_retired(name, retired, now)
            return SiteState.RETIRED if is_retired else SiteState.EXPECTED
        is_voided = all(site.voided for site in by_name[name])
        return SiteState.VOIDED if is_voided else SiteState.RENAMED

    waiting = [
        Site(name, SiteState.RETIRED if name in retired else SiteState.EXPECTED, (), since, None)
        for name, since in progress.not_started(joined).items()
    ]
    return waiting + [
        Site(
            name,
            state(name),
            sorted({mac for site in own for mac in site.macs}),
            min(site.first for site in own),
            max(site.until for site in own),
        )
        for name, own in sorted(by_name.items())
        if name in progress.sites or name not in joined
    ]


def with_overdue_site(
    connection: Connection, names: Collection[str], now: float, overdue_after: timedelta
) -> set[str]:
    """Those of the contracts in which a site that is expected has fallen silent."""
    retired, found = sites.retirements_of(connection, names), set()
    for name, stored in sites.progress_of(connection, names).items():
        progress = Progress.load(stored)
        if any(
            progress.reported_until(site, now) < now - overdue_after.total_seconds()
            and not progress.is_retired(site, retired.get(name, {}), now)
            for site in progress.sites
        ):
            found.add(name)
    return found


def site_named(known: Sequence[Site], text: str) -> Site:
    """Letter case, and the way a MAC address is written, matter only to tell two sites apart."""
    found = [site for site in known if site.site == text.strip()]
    found = found or [site for site in known if _plain(site.site) == _plain(text)]
    if len(found) != 1:
        raise ConfigError(
            f'this contract has no site "{printable(text)}"; see: meterd receiver sites'
        )
    return found[0]


def _plain(name: str) -> str:
    digits = re.sub("[-:. ]", "", name.lower())
    return digits if re.fullmatch("[0-9a-f]{12}", digits) else name.strip().lower()
