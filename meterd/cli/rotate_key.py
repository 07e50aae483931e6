"""`meterd rotate-key`."""

from pathlib import Path

import click

from meterd.cli.context import open_site
from meterd.cli.options import conf_option
from meterd.sidecar import signing
from meterd.trail.events import Kind, local_user


@click.command()
@conf_option
def rotate_key(conf: Path) -> None:
    """Replace the signing key.

    Lines that the old key signed stay valid. Unless the licence is validated ONLINE, the vendor
    must add the new public key before uploads work again. A running daemon uses the new key after a
    reload.
    """
    with open_site(conf) as (site, trail):
        old = site.keys.signing.public.fingerprint
        with trail.action(Kind.KEY_ROTATE, local_user(site.contract), old=old) as outputs:
            keys = signing.rotate_key(conf, site.folder, site.settings.crypto)
            outputs["new"] = keys.signing.public.fingerprint
    click.echo(f"Key {old} is retired. The new key is {outputs['new']}.")
    if not site.is_online:
        click.echo(f"Send {site.folder.public_key} to the vendor: uploads wait until it is added.")
    click.echo("To make a running daemon use the new key, run: systemctl reload meterd")
