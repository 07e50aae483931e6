"""`meterd demo`."""

import asyncio
import logging
import tempfile
from pathlib import Path

import click

from meterd.base.resources import require_extra
from meterd.cli.options import PATH


@click.command()
@click.option(
    "--dir", "home", type=PATH, metavar="DIR", help="Where to work.  [default: a temporary folder]"
)
@click.option("--serve", is_flag=True, help="Stay up afterwards, to be browsed, until Ctrl-C.")
def demo(home: Path | None, serve: bool) -> None:
    """Run a broker, clients, the sidecar and the receiver on loopback, and check the result."""
    require_extra("demo", "meterd demo")
    from meterd.demo.tour import Tour

    logging.basicConfig(level=logging.ERROR)
    tour = Tour((home or Path(tempfile.mkdtemp(prefix="meterd-demo-"))).absolute())
    asyncio.run(tour.run(serve=serve))
