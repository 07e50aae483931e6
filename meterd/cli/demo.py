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
    "--dir",
    "home",
    type=PATH,
    metavar="DIR",
    help="The folder for the demo's files.  [default: a temporary folder]",
)
@click.option("--serve", is_flag=True, help="Keep serving the receiver's pages until Ctrl-C.")
def demo(home: Path | None, serve: bool) -> None:
    """Show the whole product working on this machine.

    The demo runs a broker, MQTT clients, the sidecar and the receiver on the loopback interface,
    and checks the result. It takes under a minute.
    """
    require_extra("demo", "meterd demo")
    from meterd.demo.runner import Demo

    logging.basicConfig(level=logging.ERROR)
    home = home or Path(tempfile.mkdtemp(prefix="meterd-demo-"))
    asyncio.run(Demo(home.absolute()).run(serve=serve))
