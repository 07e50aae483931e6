"""`meterd run`."""

import signal
import sys
from pathlib import Path

import click

from meterd.cli.environment import has_invitation
from meterd.cli.options import conf_option


@click.command()
@conf_option
def run(conf: Path) -> None:
    """Run the sidecar: count sessions and upload on schedule.

    SIGTERM writes a line for the unfinished slot, and stops the daemon. SIGHUP reloads the
    settings. SIGUSR1 ends the trail's chain and begins a new one.

    With METERD_INVITE or METERD_INVITE_FILE in the environment, the command first joins that
    contract, unless it has already. It takes the options of "meterd join" from the environment.
    """
    # Process 1 of a container would otherwise ignore the signal.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if has_invitation():
        from meterd.cli.join import join_from_environment
        from meterd.config.logging import LogSettings, start_logging

        start_logging(LogSettings())
        join_from_environment(conf)
    from meterd.sidecar import daemon

    daemon.run(conf)
