"""`meterd run`."""

from pathlib import Path

import click

from meterd.cli.options import conf_option


@click.command()
@conf_option
def run(conf: Path) -> None:
    """Meter the broker, and upload on schedule.

    SIGTERM writes the part-slot and stops. SIGHUP reloads the settings. SIGUSR1 ends the trail's
    chain and begins the next.
    """
    from meterd.sidecar import daemon

    daemon.run(conf)
