"""Commands that make, revoke and list the tokens of the billing API."""

from pathlib import Path

import click

from meterd.base.clock import iso
from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.receiver.store import contracts, tokens
from meterd.trail.events import Kind, local_user


@click.command()
@conf_option
@click.argument("name")
@click.option("--contract", metavar="ID", help="Let it read only this contract.")
def add_token(conf: Path, name: str, contract: str | None) -> None:
    """Print a new token, with which a billing system can read month-ends and statements."""
    with (
        opened(conf) as service,
        service.trail.action(Kind.TOKEN_CREATE, local_user(contract), name=name),
        service.database.writing() as connection,
    ):
        if contract is not None:
            contracts.require_contract(connection, contract)
        secret = tokens.add_token(connection, name, contract, now=service.clock.now())
    click.echo(secret)
    click.echo("Only its hash is stored, so it cannot be shown again.", err=True)


@click.command()
@conf_option
@click.argument("name")
def revoke_token(conf: Path, name: str) -> None:
    """Make a token of the billing API stop working."""
    with (
        opened(conf) as service,
        service.trail.action(Kind.TOKEN_REVOKE, local_user(), name=name),
        service.database.writing() as connection,
    ):
        tokens.revoke_token(connection, name, now=service.clock.now())
    click.echo(f"Token {name} is revoked.")


@click.command()
@conf_option
def list_tokens(conf: Path) -> None:
    """List the tokens of the billing API."""
    with opened(conf) as service, service.database.reading() as connection:
        for token in tokens.list_tokens(connection):
            scope = "every contract" if token.contract is None else f"contract {token.contract}"
            revoked = "" if token.revoked is None else f", revoked {iso(token.revoked)}"
            click.echo(f"{token.name}: {scope}, added {iso(token.created)}{revoked}")
