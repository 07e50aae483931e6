"""Commands that print what is stored for a contract."""

import sys
from pathlib import Path

import click

from meterd.base.clock import iso
from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.receiver.figures import figures_of
from meterd.receiver.store import contracts, lines, uploads
from meterd.trail.events import Kind, local_user
from meterd.usage.render.export import figures_csv, figures_json


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--coverage", is_flag=True, help="Print its coverage records instead.")
def export(conf: Path, contract: str, coverage: bool) -> None:
    """Print a contract's stored lines, as they were signed."""
    read = lines.all_records if coverage else lines.all_lines
    with (
        opened(conf) as service,
        service.trail.action(Kind.EXPORT, local_user(contract)),
        service.database.reading() as connection,
    ):
        contracts.require_contract(connection, contract)
        sys.stdout.writelines(f"{text}\n" for text in read(connection, contract))


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--json/--csv", "as_json", default=False, help="The format.  [default: --csv]")
def figures(conf: Path, contract: str, as_json: bool) -> None:
    """Print a contract's monthly figures, as `meterd report` does from the same lines.

    A closed month has the figures of its statement.
    """
    with (
        opened(conf) as service,
        service.trail.action(Kind.EXPORT, local_user(contract), file="figures"),
    ):
        with service.database.reading() as connection:
            terms = contracts.require_contract(connection, contract)
        found = figures_of(service.database, terms)
    reports = found.reports
    text = f"{figures_json(reports, details=True)}\n" if as_json else figures_csv(reports)
    click.echo(text, nl=False)
    for month in found.changed:
        click.echo(
            f"{month} is closed, and these are the figures of its statement. To see what has "
            f"changed since, run: meterd receiver month-end {month}",
            err=True,
        )


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
def anchors(conf: Path, contract: str) -> None:
    """Print the trail anchor that came with each upload, for `meterd verify-trail`."""
    with opened(conf) as service, service.database.reading() as connection:
        contracts.require_contract(connection, contract)
        for sender, received, anchor in uploads.trail_anchors(connection, contract):
            click.echo(f"{iso(received)} {sender} {anchor}")
