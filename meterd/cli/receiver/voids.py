"""Commands that take usage out of a contract's figures, undo that, and list what was taken out."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path

import click
from sqlalchemy import Connection

from meterd.base.clock import iso
from meterd.base.text import printable
from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.cli.receiver.values import TIME
from meterd.errors import ConfigError
from meterd.formats.terms import Void
from meterd.formats.warning import write_time
from meterd.ledger import system_chain
from meterd.receiver.billing.accounts import read_account
from meterd.receiver.billing.rows import changed_since_closing
from meterd.receiver.billing.schedule import Schedule
from meterd.receiver.billing.sites import known_sites, site_named
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.billing.words import describe_void
from meterd.receiver.context import Service
from meterd.receiver.store import contracts, voids
from meterd.receiver.store.terms import Term
from meterd.trail.events import Event, Kind, Point, as_text, local_user
from meterd.usage.calendar import zone_named

_MAX_REASON_CHARACTERS = 200


def _reason(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    reason = " ".join(text.split())
    if not (0 < len(reason) <= _MAX_REASON_CHARACTERS and reason.isprintable()):
        raise click.BadParameter(f"expected 1 to {_MAX_REASON_CHARACTERS} printable characters")
    return reason


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--site", metavar="SITE", help="A site, as `meterd receiver sites` names it.")
@click.option("--key", metavar="FINGERPRINT", help="A key, as `meterd receiver keys` names it.")
@click.option("--from", "start", type=TIME, help="The first day, or a time.")
@click.option("--until", "end", type=TIME, help="The last day, which is included, or a time.")
@click.option(
    "--reason",
    metavar="TEXT",
    required=True,
    callback=_reason,
    help="Why. The licensee reads it in the statement.",
)
def void(
    conf: Path,
    contract: str,
    site: str | None,
    key: str | None,
    start: date | None,
    end: date | None,
    reason: str,
) -> None:
    """Take a site, a key or a period out of a contract's figures.

    The lines that match all the options given no longer count. None is deleted. Times are in the
    contract's zone, and are written like 2026-03-05 or "2026-03-05 10:20".
    """
    if site is None and key is None and not (start and end):
        raise click.UsageError("give --site, --key, or both --from and --until")
    with opened(conf) as service:
        now = service.clock.now()
        known = known_sites(service.database, contract, now)
        with service.database.reading() as connection:
            schedule = read_account(connection, contract).schedule
            new = Void(
                reason,
                site=None if site is None else site_named(known, site).site,
                key=None if key is None else _key_named(connection, contract, key),
                start=None if start is None else _second(schedule, start, is_end=False),
                end=None if end is None else _second(schedule, end, is_end=True),
            )
        if new.start is not None and new.end is not None and new.start >= new.end:
            raise click.UsageError("--until must be later than --from")
        with _entered(service, Kind.VOID_CREATE, contract) as (connection, facts):
            number = voids.add_void(connection, contract, new, now=now)
            facts.update(void=number, site=new.site, key=new.key, reason=reason)
            times = {"from": new.start, "until": new.end}
            facts.update({name: write_time(at) for name, at in times.items() if at is not None})
        zone = schedule.at(Term.TIMEZONE, now)
        click.echo(f"Void {number} takes out {describe_void(new, zone, name_zone=True)}.")
        _tell_of_closed(service, contract)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.argument("number", type=click.IntRange(1, 10**15))
@click.option("--reason", metavar="TEXT", callback=_reason, help="Why, for the ledger.")
def undo_void(conf: Path, contract: str, number: int, reason: str | None) -> None:
    """Let the lines of a void count again. `meterd receiver voids` shows each void's NUMBER."""
    with opened(conf) as service:
        with _entered(service, Kind.VOID_UNDO, contract) as (connection, facts):
            contracts.require_contract(connection, contract)
            voids.undo_void(connection, contract, number, now=service.clock.now())
            facts.update(void=number, reason=reason)
        click.echo(f"Void {number} is undone.")
        _tell_of_closed(service, contract)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
def list_voids(conf: Path, contract: str) -> None:
    """List a contract's voids, with those that were undone."""
    with opened(conf) as service, service.database.reading() as connection:
        contracts.require_contract(connection, contract)
        zone = read_account(connection, contract).schedule.at(Term.TIMEZONE, service.clock.now())
        for item in voids.voids_of(connection, [contract]).get(contract, ()):
            undone = "" if item.undone is None else f", undone {iso(item.undone)}"
            what = describe_void(item.void, zone, name_zone=True)
            click.echo(
                f'{item.void.id}: {what}: "{item.void.reason}", made {iso(item.created)}{undone}'
            )


@contextmanager
def _entered(
    service: Service, kind: Kind, contract: str
) -> Iterator[tuple[Connection, dict[str, object]]]:
    """A transaction that commits its ledger entry too, so the ledger always says who did it."""
    user = local_user(contract)
    with service.trail.action(kind, user) as facts:
        with service.database.writing() as connection:
            yield connection, facts
            event = Event(service.clock.now(), kind, Point.OUTPUT, user, as_text(facts))
            entry = system_chain.enter(service.ledger, connection, event)
        facts[system_chain.ENTERED] = entry.id


def _second(schedule: Schedule, when: date, *, is_end: bool) -> int:
    if not isinstance(when, datetime):
        return schedule.end_of(when) if is_end else schedule.start_of(when)
    zone = when.tzinfo or zone_named(schedule.on(Term.TIMEZONE, when.date()))
    return int(when.replace(tzinfo=zone).timestamp())


def _key_named(connection: Connection, contract: str, text: str) -> str:
    keys = (
        item.key.fingerprint for item in contracts.keys_of(connection, contract) if not item.relay
    )
    if (fingerprint := text.strip().lower()) not in keys:
        raise ConfigError(
            f'{contract} has no site\'s key "{printable(text)}"; see: meterd receiver keys'
        )
    return fingerprint


def _tell_of_closed(service: Service, contract: str) -> None:
    catch_up(service.database, [contract])
    with service.database.reading() as connection:
        account = read_account(connection, contract)
        changed = changed_since_closing(connection, account)
    if changed:
        click.echo(
            f"Closed already: {', '.join(changed)}. The change reaches such a month only through "
            "`meterd receiver close-month --amend`.",
            err=True,
        )
