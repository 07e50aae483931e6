"""Commands that add, revoke and list a contract's keys."""

from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

import click

from meterd.base.clock import iso
from meterd.base.text import printable
from meterd.cli.options import PATH, conf_option
from meterd.cli.receiver.opening import opened
from meterd.config.keyfiles import read_public_keys, read_receiver_keys
from meterd.errors import ConfigError
from meterd.formats.keys import PublicKey
from meterd.receiver.context import Service
from meterd.receiver.store import contracts
from meterd.trail.events import Kind, local_user


def add_keys(
    service: Service, contract: str, keys: Iterable[PublicKey], *, relay: bool = False
) -> None:
    for key in keys:
        with (
            service.trail.action(
                Kind.KEY_ADD, local_user(contract), key=key.fingerprint, relay=relay
            ) as outputs,
            service.database.writing() as connection,
        ):
            contracts.require_contract(connection, contract)
            outputs["new"] = contracts.add_key(
                connection, contract, key, now=service.clock.now(), relay=relay
            )
        click.echo(f"Key {key.fingerprint} {'added' if outputs['new'] else 'was known already'}.")


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--key", "file", type=PATH, metavar="PUB", required=True, help="The public key file.")
@click.option("--relay", is_flag=True, help="PUB is a relay's receiver_public_key.txt.")
def add_key(conf: Path, contract: str, file: Path, relay: bool) -> None:
    """Let a site's key sign for a contract, or let a relay carry its lines."""
    keys = [read_receiver_keys(file).signing] if relay else read_public_keys(file)
    with opened(conf) as service:
        add_keys(service, contract, keys, relay=relay)


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.argument("fingerprint")
@click.option(
    "--since",
    type=click.DateTime(["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ"]),
    metavar="YYYY-MM-DD",
    help="Reject its lines for slots from this time on, in UTC.  [default: now]",
)
def revoke_key(conf: Path, contract: str, fingerprint: str, since: datetime | None) -> None:
    """Refuse every call that a key makes. Lines that are stored already stay."""
    with opened(conf) as service:
        moment = since.replace(tzinfo=UTC).timestamp() if since else service.clock.now()
        with (
            service.trail.action(
                Kind.KEY_REVOKE, local_user(contract), key=fingerprint, since=iso(moment)
            ),
            service.database.writing() as connection,
        ):
            contracts.require_contract(connection, contract)
            keys = {item.key.fingerprint: item for item in contracts.keys_of(connection, contract)}
            if fingerprint not in keys:
                raise ConfigError(
                    f'{contract} has no key "{printable(fingerprint)}"; see: meterd receiver keys'
                )
            if (earlier := keys[fingerprint].revoked) is not None:
                moment = min(moment, earlier)
            contracts.revoke_key(connection, contract, fingerprint, since=moment)
    click.echo(f"Key {fingerprint} is revoked from {iso(moment)}.")


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
def list_keys(conf: Path, contract: str) -> None:
    """List a contract's keys."""
    with opened(conf) as service, service.database.reading() as connection:
        contracts.require_contract(connection, contract)
        for item in contracts.keys_of(connection, contract):
            role = "relay" if item.relay else f"site, {item.key.crypto}"
            revoked = "" if item.revoked is None else f", revoked from {iso(item.revoked)}"
            click.echo(f"{item.key.fingerprint}  {role}, added {iso(item.added)}{revoked}")
