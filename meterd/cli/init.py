"""`meterd init`."""

from pathlib import Path

import click

from meterd.cli.options import PATH
from meterd.config.keyfiles import read_receiver_keys
from meterd.errors import ConfigError
from meterd.formats.keys import Crypto
from meterd.formats.line import is_contract_id
from meterd.sidecar.install import InitOptions, initialise
from meterd.trail.settings import KEY_FILE

_DEBIAN_LOG = "/var/log/mosquitto/mosquitto.log"


@click.command()
@click.argument("home", metavar="DIR", type=PATH)
@click.option("--contract", metavar="ID", required=True, help="The id on your contract.")
@click.option("--receiver-url", metavar="URL", help="The address of the vendor's receiver.")
@click.option(
    "--receiver-key", type=PATH, metavar="FILE", help="The vendor's receiver_public_key.txt."
)
@click.option(
    "--mosquitto-log",
    type=PATH,
    metavar="FILE",
    help=f"Count sessions from this Mosquitto log.  [default: {_DEBIAN_LOG}]",
)
@click.option(
    "--mqtt-url", metavar="URL", help="Count sessions from this broker's JSON events instead."
)
@click.option(
    "--slot",
    default="10m",
    metavar="TIME",
    show_default=True,
    help="The time that one line covers.",
)
@click.option(
    "--every", default="7d", metavar="TIME", show_default=True, help="The time between uploads."
)
@click.option(
    "--crypto",
    type=click.Choice([c.value for c in Crypto]),
    default="classic",
    show_default=True,
    help="The algorithms that sign and encrypt.",
)
def init(
    home: Path,
    contract: str,
    receiver_url: str | None,
    receiver_key: Path | None,
    mosquitto_log: Path | None,
    mqtt_url: str | None,
    slot: str,
    every: str,
    crypto: str,
) -> None:
    """Create a site's settings and its signing key.

    The settings and the key go into DIR/conf, and the audit folder is DIR/logs. Files that already
    exist are kept as they are.
    """
    if not is_contract_id(contract):
        raise ConfigError('--contract must be 1 to 128 printable ASCII characters, without "|"')
    if receiver_url and not receiver_key:
        raise ConfigError("--receiver-url needs --receiver-key: the vendor's public key file")
    if mqtt_url and mosquitto_log:
        raise ConfigError("give only one of --mosquitto-log and --mqtt-url")
    if mqtt_url:
        source = {"type": "mqtt", "url": mqtt_url}
    else:
        source = {
            "type": "mosquitto-log",
            "path": str(Path(mosquitto_log or _DEBIAN_LOG).absolute()),
        }
    receiver_keys = read_receiver_keys(receiver_key) if receiver_key else None
    settings, kept = initialise(
        home,
        InitOptions(contract, source, slot, every, Crypto(crypto), receiver_url, receiver_keys),
    )
    for path in kept:
        click.echo(f"Kept as it was: {path}", err=True)
    conf = home / "conf"
    click.echo(f"Contract and proxy:   {conf / 'edition.xml'}")
    click.echo(f"Other settings:       {conf / 'meterd.yaml'}")
    click.echo(f"Send to the vendor:   {settings.edition.audit_folder / 'rsa_public_key.txt'}")
    if (conf / KEY_FILE).exists():
        click.echo(f"Move to the auditor:  {conf / KEY_FILE}")
    click.echo(f"Next: meterd check --conf {conf}")
