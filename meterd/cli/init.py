"""`meterd init`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from meterd.cli.options import PATH
from meterd.cli.site_options import read_site_options, site_options
from meterd.config.keyfiles import read_receiver_keys
from meterd.errors import ConfigError, MeterdError
from meterd.formats.line import is_contract_id
from meterd.sidecar.install import initialise, make_draft
from meterd.trail.settings import KEY_FILE


@click.command()
@click.argument("home", metavar="DIR", type=PATH)
@click.option("--contract", metavar="ID", required=True, help="The id on your contract.")
@click.option("--receiver-url", metavar="URL", help="The address of the vendor's receiver.")
@click.option(
    "--receiver-key", type=PATH, metavar="FILE", help="The vendor's receiver_public_key.txt."
)
@site_options
def init(
    home: Path, contract: str, receiver_url: str | None, receiver_key: Path | None, **given: Any
) -> None:
    """Create a site's settings and its signing key, without an invitation.

    The settings and the key go into DIR/conf, and the audit folder is DIR/logs. Files that already
    exist are kept as they are. The exit code is 1 if they differ from the options.
    """
    if not is_contract_id(contract):
        raise ConfigError('--contract must be 1 to 128 printable ASCII characters, without "|"')
    if receiver_url and not receiver_key:
        raise ConfigError("--receiver-url needs --receiver-key: the vendor's public key file")
    options = replace(
        read_site_options(contract, **given),
        receiver_url=receiver_url,
        receiver_keys=read_receiver_keys(receiver_key) if receiver_key else None,
    )
    conf = home / "conf"
    unchanged = list(make_draft(conf, options).changes)
    settings, kept = initialise(home, options)
    for path in kept:
        click.echo(f"Kept as it was: {path}", err=True)
    if settings.edition.contract != contract:
        unchanged.insert(0, f'the contract, which is still "{settings.edition.contract}"')
    if unchanged:
        raise MeterdError(
            f"init overwrites no file, so it did not change: {'; '.join(unchanged)}. "
            f"Edit the files in {conf}, or choose another folder"
        )
    click.echo(f"Contract and proxy:   {conf / 'edition.xml'}")
    click.echo(f"Other settings:       {conf / 'meterd.yaml'}")
    click.echo(f"Send to the vendor:   {settings.edition.audit_folder / 'rsa_public_key.txt'}")
    if (conf / KEY_FILE).exists():
        click.echo(f"Move to the auditor:  {conf / KEY_FILE}")
    click.echo(f"Next: meterd check --conf {conf}")
