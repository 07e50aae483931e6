"""Commands that create, change, archive and list contracts, and issue their licences."""

import json
import shlex
from collections.abc import Mapping
from datetime import date
from pathlib import Path

import click
from sqlalchemy import Connection

from meterd.base.atomic_io import PUBLIC, Disk, storage_errors
from meterd.base.clock import format_duration
from meterd.base.secret import read_secret_file
from meterd.cli.options import PATH, conf_option
from meterd.cli.receiver.keys import add_keys
from meterd.cli.receiver.opening import opened
from meterd.cli.receiver.values import DAY, SLOT, ZONE
from meterd.config.keyfiles import read_public_keys
from meterd.errors import ConfigError
from meterd.formats.licence import Licence, normal_mac
from meterd.formats.messages import password_digest
from meterd.receiver.billing.accounts import Account, limit_at, read_account, read_accounts
from meterd.receiver.billing.months import last_day
from meterd.receiver.billing.words import describe_term
from meterd.receiver.passwords import hash_password
from meterd.receiver.store import contracts
from meterd.receiver.store.terms import Term, change_term
from meterd.trail.events import Kind, local_user
from meterd.usage.aggregate import USUAL_SECONDS
from meterd.usage.calendar import month_of

_PASSWORD = "online_password"
# `contracts --json` leaves these out, so a contract that uses none of them reads as it always did.
_USUAL = {"timezone": "UTC", "slot_seconds": USUAL_SECONDS, "archived": False}

_limit = click.option(
    "--limit", type=click.IntRange(0, 10**12), metavar="N", help="Concurrent sessions allowed."
)
_expires = click.option("--expires", type=DAY, help="The last valid day.")
_password = click.option(
    "--password-file",
    type=PATH,
    metavar="FILE",
    help="Read the password for ONLINE validation from FILE, or /dev/stdin.",
)
_timezone = click.option(
    "--timezone", type=ZONE, help="The zone of its months, such as Asia/Tokyo. At first it is UTC."
)
_slot = click.option(
    "--slot", type=SLOT, help="The longest slot that its sites may use. At first it is 10m."
)
_since = click.option(
    "--from",
    "since",
    type=DAY,
    help="The day from which the limit, zone and slot apply. "
    "Without it, they apply to every month that is not closed.",
)


def _given(
    limit: int | None,
    expires: date | None,
    timezone: str | None,
    slot: int | None,
    password_file: Path | None,
) -> dict[str, object]:
    """The terms that the options set, and the password's hash."""
    terms: dict[str, object] = {
        Term.LIMIT: limit,
        Term.EXPIRES: expires and expires.isoformat(),
        Term.TIMEZONE: timezone,
        Term.SLOT: slot,
    }
    if password_file:
        # edition.xml cannot hold spaces around a value.
        password = read_secret_file(password_file).value.strip()
        if not password:
            raise ConfigError(f"{password_file} is empty; put the password in it")
        terms[_PASSWORD] = hash_password(password_digest(password))
    return {name: value for name, value in terms.items() if value is not None}


def _for_trail(given: Mapping[str, object], since: date | None) -> dict[str, object]:
    if since and not given.keys() - {_PASSWORD}:
        raise click.UsageError("--from needs a term to change, such as --limit")
    return {"from": since} | {
        "session_limit" if name == Term.LIMIT else str(name): (
            "none" if value is None else "set" if name == _PASSWORD else value
        )
        for name, value in given.items()
    }


def _apply(
    connection: Connection, contract: str, given: Mapping[str, object], since: date | None
) -> Account:
    for name, value in given.items():
        if name == _PASSWORD:
            contracts.change_contract(connection, contract, online_password=value)
        else:
            change_term(connection, contract, Term(name), value, since=since)
    return read_account(connection, contract)


def _tell(account: Account, given: Mapping[str, object], since: date | None) -> None:
    """Shows what the terms have become, as a change may replace others or come before them."""
    for term in (term for term in Term if term in given):
        click.echo(describe_term(account.schedule, term), err=True)
    if covered := sorted(month for month in account.closed if since and since <= last_day(month)):
        click.echo(
            f"Closed already: {', '.join(covered)}. The change reaches such a month only through "
            "`meterd receiver close-month --amend`.",
            err=True,
        )


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option(
    "--key", "key_files", type=PATH, metavar="PUB", multiple=True, help="A site's public key."
)
@_limit
@_timezone
@_slot
@_since
@_expires
@_password
def add_contract(
    conf: Path,
    contract: str,
    key_files: tuple[Path, ...],
    limit: int | None,
    timezone: str | None,
    slot: int | None,
    since: date | None,
    expires: date | None,
    password_file: Path | None,
) -> None:
    """Add a contract, or add keys and terms to one that exists."""
    keys = [key for file in key_files for key in read_public_keys(file)]
    given = _given(limit, expires, timezone, slot, password_file)
    shown, user = _for_trail(given, since), local_user(contract)
    with opened(conf) as service:
        with (
            service.trail.action(Kind.CONTRACT_CREATE, user, **shown) as outputs,
            service.database.writing() as connection,
        ):
            outputs["new"] = contracts.add_contract(connection, contract, now=service.clock.now())
            account = _apply(connection, contract, given, since)
        click.echo(f"Contract {contract} {'added' if outputs['new'] else 'was there already'}.")
        add_keys(service, contract, keys)
    if since or not outputs["new"]:
        _tell(account, given, since)
    if outputs["new"] and not keys:
        words = "meterd", "receiver", "invite", "--conf", str(conf), contract
        click.echo(f"Next: {shlex.join(words)}", err=True)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@_limit
@_timezone
@_slot
@_since
@_expires
@_password
@click.option("--no-limit", is_flag=True, help="Remove the limit.")
@click.option("--no-expiry", is_flag=True, help="Remove the expiry.")
@click.option("--no-password", is_flag=True, help="Remove the password for ONLINE validation.")
def set_contract(
    conf: Path,
    contract: str,
    limit: int | None,
    timezone: str | None,
    slot: int | None,
    since: date | None,
    expires: date | None,
    password_file: Path | None,
    no_limit: bool,
    no_expiry: bool,
    no_password: bool,
) -> None:
    """Change a contract's limit, time zone, slot, expiry or online password."""
    removed = {Term.LIMIT: no_limit, Term.EXPIRES: no_expiry, _PASSWORD: no_password}
    given = _given(limit, expires, timezone, slot, password_file)
    if any(removed.get(name) for name in given):
        raise click.UsageError("the same term is both set and removed")
    given |= {name: None for name, asked in removed.items() if asked}
    if not given:
        raise click.UsageError("nothing to change; give at least one option (see --help)")
    shown = _for_trail(given, since)
    with (
        opened(conf) as service,
        service.trail.action(Kind.CONTRACT_UPDATE, local_user(contract), **shown),
        service.database.writing() as connection,
    ):
        contracts.require_contract(connection, contract)
        account = _apply(connection, contract, given, since)
    click.echo(f"Contract {contract} changed.")
    _tell(account, given, since)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--undo", is_flag=True, help="Bring it back into the month-end.")
def archive_contract(conf: Path, contract: str, undo: bool) -> None:
    """Leave a contract that has ended out of the month-end.

    Its lines and statements stay, and its keys can still upload.
    """
    with (
        opened(conf) as service,
        service.trail.action(Kind.CONTRACT_UPDATE, local_user(contract), archived=not undo),
        service.database.writing() as connection,
    ):
        contracts.require_contract(connection, contract)
        contracts.set_archived(connection, contract, None if undo else service.clock.now())
    click.echo(f"Contract {contract} is {'no longer ' if undo else ''}archived.")


@click.command()
@conf_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def list_contracts(conf: Path, as_json: bool) -> None:
    """List the contracts, with the terms that are in force today."""
    with opened(conf) as service, service.database.reading() as connection:
        now = service.clock.now()
        rows = [
            {
                "contract": account.contract.id,
                "limit": account.schedule.at(Term.LIMIT, now),
                "expires": account.schedule.at(Term.EXPIRES, now),
                "online": account.contract.online_password is not None,
                "timezone": account.schedule.at(Term.TIMEZONE, now),
                "slot_seconds": account.schedule.at(Term.SLOT, now),
                "archived": account.contract.archived is not None,
            }
            for account in read_accounts(connection, month=month_of(int(now)))
        ]
    if as_json:
        shown = [{n: v for n, v in row.items() if (n, v) not in _USUAL.items()} for row in rows]
        click.echo(json.dumps(shown, indent=2))
        return
    for row in rows:
        parts = (
            "no limit" if row["limit"] is None else f"limit {row['limit']}",
            f"expires {row['expires'] or 'never'}",
            row["online"] and "online validation",
            row["timezone"] != "UTC" and row["timezone"],
            row["slot_seconds"] != USUAL_SECONDS and f"slot {format_duration(row['slot_seconds'])}",
            row["archived"] and "archived",
        )
        click.echo(f"{row['contract']}: {', '.join(filter(None, parts))}")


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--mac", type=normal_mac, metavar="MAC", help="The MAC address for the site's lines.")
@_limit
@_expires
@click.option("--audit-logs/--no-audit-logs", default=True, help="Whether audit logs are required.")
@click.option("--out", type=PATH, metavar="FILE", help="Write to FILE instead of stdout.")
def issue_licence(
    conf: Path,
    contract: str,
    mac: str | None,
    limit: int | None,
    expires: date | None,
    audit_logs: bool,
    out: Path | None,
) -> None:
    """Sign a licence file. The limit and the expiry default to the contract's."""
    with (
        opened(conf) as service,
        service.trail.action(Kind.LICENCE_ISSUE, local_user(contract), mac=mac) as outputs,
    ):
        with service.database.reading() as connection:
            terms = contracts.require_contract(connection, contract)
            if limit is None:
                limit = limit_at(connection, terms, service.clock.now())
        licence = Licence(contract, mac, expires or terms.expires, limit, audit_logs)
        text = licence.sign(service.identity.signing) + "\n"
        outputs.update(limit=limit, expires=licence.expires, audit_logs_required=audit_logs)
    if out is None:
        click.echo(text, nl=False)
    else:
        with storage_errors(f"write {out}"):
            Disk().replace(out, text.encode(), PUBLIC)
