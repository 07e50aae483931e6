"""Commands for the people who may log in."""

import sys
from pathlib import Path

import click

from meterd.base.clock import iso
from meterd.base.secret import read_secret_file
from meterd.base.text import printable
from meterd.cli.options import PATH, conf_option
from meterd.cli.receiver.opening import opened
from meterd.errors import ConfigError
from meterd.receiver.passwords import hash_password, password_bytes
from meterd.receiver.store import contracts, users
from meterd.trail.events import Kind, local_user

_MIN_PASSWORD_CHARACTERS, _MAX_PASSWORD_CHARACTERS = 12, 1000

_staff = click.option("--staff", is_flag=True, help="The user sees every contract.")
_contract = click.option("--contract", metavar="ID", help="The user sees only this contract.")
_password_file = click.option(
    "--password-file", type=PATH, metavar="FILE", help="Read the password from FILE, or /dev/stdin."
)


@click.command()
@conf_option
@click.argument("name")
@_staff
@_contract
@_password_file
def add_user(
    conf: Path, name: str, staff: bool, contract: str | None, password_file: Path | None
) -> None:
    """Add a user who can log in to the pages. Asks for a password, unless a file is given."""
    if staff == (contract is not None):
        raise click.UsageError("give either --staff or --contract ID")
    if (normal := users.normal_name(name)) is None:
        raise ConfigError(
            f'"{printable(name)}" is no user name; expected up to 128 letters, digits and . @ + - _'
        )
    with opened(conf) as service:
        password = _new_password(password_file)
        with (
            service.trail.action(
                Kind.USER_CREATE, local_user(contract), user=normal, sees=_sees(contract)
            ),
            service.database.writing() as connection,
        ):
            if contract is not None:
                contracts.require_contract(connection, contract)
            created = int(service.clock.now())
            users.add_user(connection, users.User(normal, password, contract, created))
    click.echo(f"User {normal} added, and sees {_sees(contract)}.")


@click.command()
@conf_option
@click.argument("name")
@_staff
@_contract
@click.option("--password", "ask", is_flag=True, help="Ask for a new password.")
@_password_file
def set_user(
    conf: Path, name: str, staff: bool, contract: str | None, ask: bool, password_file: Path | None
) -> None:
    """Change a user's password, or what they see. It logs them out everywhere."""
    if staff and contract is not None:
        raise click.UsageError("give either --staff or --contract ID")
    columns: dict[str, object] = {}
    shown = {}
    if staff or contract is not None:
        columns["contract"], shown["sees"] = contract, _sees(contract)
    if ask or password_file:
        columns["password"], shown["password"] = _new_password(password_file), "set"
    if not columns:
        raise click.UsageError("nothing to change; give at least one option (see --help)")
    with (
        opened(conf) as service,
        service.trail.action(Kind.USER_UPDATE, local_user(contract), user=name, **shown),
        service.database.writing() as connection,
    ):
        user = users.require_user(connection, name)
        if contract is not None:
            contracts.require_contract(connection, contract)
        users.change_user(connection, user.name, **columns)
    click.echo(f"User {user.name} changed.")


@click.command()
@conf_option
@click.argument("name")
def remove_user(conf: Path, name: str) -> None:
    """Remove a user, and log them out."""
    with (
        opened(conf) as service,
        service.trail.action(Kind.USER_DELETE, local_user(), user=name),
        service.database.writing() as connection,
    ):
        user = users.require_user(connection, name)
        users.remove_user(connection, user.name)
    click.echo(f"User {user.name} removed.")


@click.command()
@conf_option
def list_users(conf: Path) -> None:
    """List the users."""
    with opened(conf) as service, service.database.reading() as connection:
        for user in users.list_users(connection):
            click.echo(f"{user.name}: sees {_sees(user.contract)}, added {iso(user.created)}")


def _sees(contract: str | None) -> str:
    return "every contract" if contract is None else f"contract {contract}"


def _new_password(file: Path | None) -> str:
    """Returns its hash."""
    if file:
        typed = read_secret_file(file).value
    elif sys.stdin.isatty():
        typed = click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        raise click.UsageError("there is no terminal to ask at; give --password-file")
    if not _MIN_PASSWORD_CHARACTERS <= len(typed) <= _MAX_PASSWORD_CHARACTERS or "\n" in typed:
        raise ConfigError(
            "a password must be one line of "
            f"{_MIN_PASSWORD_CHARACTERS} to {_MAX_PASSWORD_CHARACTERS} characters"
        )
    return hash_password(password_bytes(typed))
