"""`meterd run`."""

from pathlib import Path

import click

from meterd.cli.options import conf_option


@click.command()
@conf_option
def run(conf: Path) -> None:
    """Run the sidecar: count sessions and upload on schedule.

    SIGTERM writes a line for the unfinished slot, and stops the daemon. SIGHUP reloads the
    settings. SIGUSR1 ends the trail's chain and begins a new one.
    """
    from meterd.sidecar import daemon

    daemon.run(conf)
