"""`meterd receiver init`, `run`, `sync` and `copy-database`."""

import asyncio
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import click

from meterd.base.text import counted
from meterd.cli.options import PATH, conf_option
from meterd.config.logging import start_logging
from meterd.config.yamlfile import parse_address
from meterd.db import copying
from meterd.db.database import Database
from meterd.errors import ConfigError
from meterd.receiver.context import PUBLIC_KEY_FILE, initialise, open_service
from meterd.receiver.settings import SETTINGS_FILE, checked_public_url, read_settings
from meterd.trail.events import Kind, Point, local_user
from meterd.trail.settings import KEY_FILE


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option("--listen", metavar="HOST:PORT", help="Where to listen.  [default: 127.0.0.1:8470]")
@click.option("--url", metavar="URL", help="Where sites and people reach it (public_url).")
def init(folder: Path, listen: str | None, url: str | None) -> None:
    """Set up a receiver in DIR: settings, keys and database. Overwrites nothing."""
    address = listen and _address(listen)
    try:
        url = url and checked_public_url(url)
    except ValueError as error:
        raise click.BadParameter(f"it {error}", param_hint="--url") from None
    chosen = {name: value for name, value in (("listen", listen), ("public_url", url)) if value}
    new_trail_key = initialise(folder, **chosen)
    click.echo(f"Settings:              {folder / SETTINGS_FILE}")
    click.echo(f"Public keys:           {folder / PUBLIC_KEY_FILE}")
    if new_trail_key:
        click.echo(f"Move to the auditor:   {folder / KEY_FILE}")
    settings = read_settings(folder)
    agrees = {"listen": address == settings.listen, "public_url": url == settings.web.public_url}
    if kept := [name for name in chosen if not agrees[name]]:
        click.echo(
            f"{folder / SETTINGS_FILE} was there already, so this did not change "
            f"{' or '.join(kept)}; edit the file, and restart the receiver",
            err=True,
        )
        raise SystemExit(1)
    click.echo(f"Next: meterd receiver add-contract --conf {folder} ID")
    click.echo(f"Then: meterd receiver invite --conf {folder} ID")


def _address(listen: str) -> tuple[str, int]:
    try:
        return parse_address(listen)
    except ValueError:
        raise click.BadParameter("expected HOST:PORT", param_hint="--listen") from None


@click.command()
@conf_option
@click.option("--listen", metavar="HOST:PORT", help="Overrides `listen` in receiver.yaml.")
def run(conf: Path, listen: str | None) -> None:
    """Run the receiver until it gets SIGTERM."""
    from meterd.receiver.app import serve

    settings = read_settings(conf)
    if listen is not None:
        settings = replace(settings, listen=_address(listen))
    start_logging(settings.logging)
    with open_service(settings, daemon=True) as service:
        asyncio.run(serve(service, settings))


@click.command()
@conf_option
def sync(conf: Path) -> None:
    """On a relay: reconcile every contract with the upstream receiver now."""
    from meterd.receiver.relay import Relay

    settings = read_settings(conf)
    if settings.upstream is None:
        raise ConfigError(f"{conf / SETTINGS_FILE}: upstream is not set; only a relay can sync")
    start_logging(settings.logging, daemon=False)
    with open_service(settings) as service:
        results = asyncio.run(Relay(service, settings.upstream).replicate())
    for contract, result in results.items():
        click.echo(f"{contract}: {result}")
    if any(result.rejected for result in results.values()):
        raise SystemExit(1)


@click.command()
@conf_option
@click.argument(
    "source", metavar="SQLITE_FILE", type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
def copy_database(conf: Path, source: Path) -> None:
    """Copy SQLITE_FILE into the empty PostgreSQL database that receiver.yaml names.

    Stop the receiver first. The file stays where it is.
    """
    settings = read_settings(conf)
    if isinstance(settings.database, Path):
        raise ConfigError(
            f"{conf / SETTINGS_FILE}: database is a file; set it to the postgresql:// URL first"
        )
    copying.check_source(source)
    with closing(Database(source.absolute())) as old, closing(Database(settings.database)) as new:
        counts = copying.copy_database(old, new)
    # Only now, as the trail writes to the ledger, which had to be empty.
    with open_service(settings) as service:
        rows = sum(counts.values())
        service.trail.record(Kind.EXPORT, Point.OUTPUT, local_user(), database=source, rows=rows)
    for table, count in counts.items():
        click.echo(f"{table}: {counted(count, 'row')}")
