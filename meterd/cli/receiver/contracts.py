"""Commands that create, change and list contracts, and issue their licences."""

import json
from datetime import date
from pathlib import Path

import click

from meterd.base.atomic_io import PUBLIC, Disk, storage_errors
from meterd.base.secret import read_secret_file
from meterd.cli.options import PATH, conf_option
from meterd.cli.receiver.keys import add_keys
from meterd.cli.receiver.opening import opened
from meterd.config.keyfiles import read_public_keys
from meterd.errors import ConfigError
from meterd.formats.licence import Licence, normal_mac
from meterd.formats.messages import password_digest
from meterd.receiver.passwords import hash_password
from meterd.receiver.store import contracts
from meterd.trail.events import Kind, local_user

_limit = click.option(
    "--limit", type=click.IntRange(0, 10**12), metavar="N", help="Concurrent sessions allowed."
)
_expires = click.option(
    "--expires", type=date.fromisoformat, metavar="YYYY-MM-DD", help="The last valid day, in UTC."
)
_password = click.option(
    "--password-file",
    type=PATH,
    metavar="FILE",
    help="Read the password for ONLINE validation from FILE, or /dev/stdin.",
)


def _terms(
    limit: int | None, expires: date | None, password_file: Path | None
) -> dict[str, object]:
    terms: dict[str, object] = {}
    if limit is not None:
        terms["session_limit"] = limit
    if expires:
        terms["expires"] = expires.isoformat()
    if password_file:
        # edition.xml cannot hold spaces around a value.
        password = read_secret_file(password_file).value.strip()
        if not password:
            raise ConfigError(f"{password_file} is empty; put the password in it")
        terms["online_password"] = hash_password(password_digest(password))
    return terms


def _shown(terms: dict[str, object]) -> dict[str, object]:
    return {
        name: "none" if value is None else "set" if name == "online_password" else value
        for name, value in terms.items()
    }


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option(
    "--key", "key_files", type=PATH, metavar="PUB", multiple=True, help="A site's public key."
)
@_limit
@_expires
@_password
def add_contract(
    conf: Path,
    contract: str,
    key_files: tuple[Path, ...],
    limit: int | None,
    expires: date | None,
    password_file: Path | None,
) -> None:
    """Add a contract, or add keys and terms to one that exists."""
    keys = [key for file in key_files for key in read_public_keys(file)]
    terms, user = _terms(limit, expires, password_file), local_user(contract)
    with opened(conf) as service:
        with (
            service.trail.action(Kind.CONTRACT_CREATE, user, **_shown(terms)) as outputs,
            service.database.writing() as connection,
        ):
            outputs["new"] = contracts.add_contract(connection, contract, now=service.clock.now())
            if terms:
                contracts.change_contract(connection, contract, **terms)
        click.echo(f"Contract {contract} {'added' if outputs['new'] else 'was there already'}.")
        add_keys(service, contract, keys)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@_limit
@_expires
@_password
@click.option("--no-limit", is_flag=True, help="Remove the limit.")
@click.option("--no-expiry", is_flag=True, help="Remove the expiry.")
@click.option("--no-password", is_flag=True, help="Remove the password for ONLINE validation.")
def set_contract(
    conf: Path,
    contract: str,
    limit: int | None,
    expires: date | None,
    password_file: Path | None,
    no_limit: bool,
    no_expiry: bool,
    no_password: bool,
) -> None:
    """Change a contract's limit, expiry or online password."""
    removed = {"session_limit": no_limit, "expires": no_expiry, "online_password": no_password}
    terms = _terms(limit, expires, password_file)
    if any(removed[name] for name in terms):
        raise click.UsageError("the same term is both set and removed")
    terms |= {name: None for name, asked in removed.items() if asked}
    if not terms:
        raise click.UsageError("nothing to change; give at least one option (see --help)")
    with (
        opened(conf) as service,
        service.trail.action(Kind.CONTRACT_UPDATE, local_user(contract), **_shown(terms)),
        service.database.writing() as connection,
    ):
        contracts.require_contract(connection, contract)
        contracts.change_contract(connection, contract, **terms)
    click.echo(f"Contract {contract} changed.")


@click.command()
@conf_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def list_contracts(conf: Path, as_json: bool) -> None:
    """List the contracts."""
    with opened(conf) as service, service.database.reading() as connection:
        rows = [
            {
                "contract": contract.id,
                "limit": contract.limit,
                "expires": contract.expires and contract.expires.isoformat(),
                "online": contract.online_password is not None,
            }
            for contract in contracts.list_contracts(connection)
        ]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
        return
    for row in rows:
        limit = "no limit" if row["limit"] is None else f"limit {row['limit']}"
        online = ", online validation" if row["online"] else ""
        click.echo(f"{row['contract']}: {limit}, expires {row['expires'] or 'never'}{online}")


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
        limit = terms.limit if limit is None else limit
        licence = Licence(contract, mac, expires or terms.expires, limit, audit_logs)
        text = licence.sign(service.identity.signing) + "\n"
        outputs.update(limit=limit, expires=licence.expires, audit_logs_required=audit_logs)
    if out is None:
        click.echo(text, nl=False)
    else:
        with storage_errors(f"write {out}"):
            Disk().replace(out, text.encode(), PUBLIC)
