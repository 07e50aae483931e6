"""`meterd upload`, `sync` and `export`: the ways in which lines reach the vendor."""

import asyncio
import logging
from pathlib import Path

import click

from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import storage_errors
from meterd.base.text import counted, printable
from meterd.cli.context import open_site
from meterd.cli.options import PATH, conf_option
from meterd.errors import MeterdError
from meterd.sidecar.export import write_export
from meterd.sidecar.site import Site
from meterd.trail.events import Kind, local_user
from meterd.upload.uploader import Uploader

log = logging.getLogger("meterd.upload")


@click.command()
@conf_option
@click.option(
    "--dry-run",
    is_flag=True,
    help="Print the lines and coverage records that would be sent, and send nothing.",
)
def upload(conf: Path, dry_run: bool) -> None:
    """Upload the pending lines and their coverage records now.

    It is safe to run this command while the daemon is running.
    """
    if dry_run:
        _show_pending(Site.load(conf, need_secrets=False))
        return
    with open_site(conf) as (site, trail):
        asyncio.run(_upload(site, site.uploader(trail)))


async def _upload(site: Site, uploader: Uploader) -> None:
    failure = None
    if site.is_online:
        try:
            await uploader.validate(site.online_password())
        except MeterdError as error:
            failure = MeterdError(f"licence validation failed: {error}")
    try:
        click.echo(await uploader.upload())
    except MeterdError as error:
        raise failure or MeterdError(f"upload failed: {error}") from None
    try:
        result = await uploader.sync()
    except MeterdError as error:
        log.warning("sync failed: %s", error)
    else:
        if result.did_something:
            click.echo(result)
    if failure:
        raise failure


def _show_pending(site: Site) -> None:
    count, records = 0, Pending(site.folder).records()
    for text in records:
        click.echo(printable(text, len(text)))
    with storage_errors(f"read {site.folder.pending}"):
        for text in site.folder.lines(site.folder.pending):
            click.echo(printable(text, len(text)))
            count += 1
    url = None if site.is_demo else site.settings.upload.url
    outcome = f"would go to {url}" if url else "are pending, with no receiver to go to"
    also = f" and {counted(len(records), 'coverage record')}" if records else ""
    click.echo(f"{counted(count, 'line')}{also} {outcome}. Nothing was sent.", err=True)


@click.command()
@conf_option
def sync(conf: Path) -> None:
    """Exchange missing lines with the receiver.

    The site sends the lines of its history that the receiver lacks, and fetches those that it lacks
    itself. It does the same with coverage records, and fetches any new statements. The exit code is
    1 if the exchange failed, or if a line was rejected.
    """
    with open_site(conf) as (site, trail):
        result = asyncio.run(site.uploader(trail).sync())
    click.echo(result)
    if result.rejected:
        raise SystemExit(1)


@click.command()
@conf_option
@click.argument("out", metavar="OUT.zip", type=PATH)
def export(conf: Path, out: Path) -> None:
    """Write the audit log to a zip file, for a manual upload.

    The zip holds the history and the pending lines, with their coverage records. Deliver it on the
    vendor's loader page. The command moves no line to the history.
    """
    with (
        open_site(conf) as (site, trail),
        trail.action(Kind.EXPORT, local_user(site.contract), file=out) as outputs,
    ):
        outputs["lines"] = count = write_export(site, out)
    click.echo(f"wrote {counted(count, 'line')} to {out}")
