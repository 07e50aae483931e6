"""Commands that list a contract's sites, and retire those from which no more is expected."""

import json
from dataclasses import asdict
from pathlib import Path

import click

from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.formats.warning import write_time
from meterd.receiver.billing.sites import known_sites, site_named
from meterd.receiver.store import contracts, sites
from meterd.trail.events import Kind, local_user


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def list_sites(conf: Path, contract: str, as_json: bool) -> None:
    """List a contract's sites, what each has reported, and whether more is expected of it."""
    with opened(conf) as service:
        known = known_sites(service.database, contract, service.clock.now())
    rows = [
        asdict(site)
        | {"first": write_time(site.first), "until": site.until and write_time(site.until)}
        for site in known
    ]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
        return
    for row in rows:
        heard = f"reported from {row['first']} to {row['until']}"
        silent = f"joined at {row['first']}, and has sent nothing"
        click.echo(f"{row['site']}: {row['state']}, {heard if row['until'] else silent}")


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.argument("names", metavar="SITE...", nargs=-1, required=True)
@click.option("--undo", is_flag=True, help="Expect the site again.")
def retire_site(conf: Path, contract: str, names: tuple[str, ...], undo: bool) -> None:
    """Stop waiting for a site that has been shut down.

    What it has reported still counts. If it is started again and reports, it is expected again.
    """
    with opened(conf) as service:
        now = service.clock.now()
        known = known_sites(service.database, contract, now)
        for name in [site_named(known, name).site for name in names]:
            change = {"expected" if undo else "retired": name}
            with (
                service.trail.action(Kind.CONTRACT_UPDATE, local_user(contract), **change),
                service.database.writing() as connection,
            ):
                contracts.lock_contracts(connection, [contract])
                if undo:
                    sites.expect_site(connection, contract, name)
                else:
                    sites.retire_site(connection, contract, name, now=now)
            click.echo(f"Site {name} is {'expected again' if undo else 'retired'}.")
