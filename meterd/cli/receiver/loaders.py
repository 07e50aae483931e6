"""Commands that make and revoke a contract's address for the Audit Log Loader."""

from pathlib import Path

import click

from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.receiver.context import open_service
from meterd.receiver.settings import read_settings
from meterd.receiver.store import contracts, loaders
from meterd.trail.events import Kind, local_user


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
def add_loader(conf: Path, contract: str) -> None:
    """Print a new secret URL for loading files by hand. It replaces the contract's old one."""
    settings = read_settings(conf)
    with (
        open_service(settings) as service,
        service.trail.action(Kind.CONTRACT_UPDATE, local_user(contract), loader="new"),
        service.database.writing() as connection,
    ):
        contracts.require_contract(connection, contract)
        path = loaders.new_loader(connection, contract, now=service.clock.now())
    click.echo(settings.url + path)
    click.echo("Only its hash is stored, so it cannot be shown again.", err=True)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
def revoke_loader(conf: Path, contract: str) -> None:
    """Make a contract's loader URL stop working."""
    with (
        opened(conf) as service,
        service.trail.action(Kind.CONTRACT_UPDATE, local_user(contract), loader="none"),
        service.database.writing() as connection,
    ):
        contracts.require_contract(connection, contract)
        had_one = loaders.revoke_loader(connection, contract)
    click.echo(f"The loader URL of {contract} is revoked." if had_one else "It had no loader URL.")
