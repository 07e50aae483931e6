"""The `meterd` command: finds the subcommand, and turns errors into one line and an exit code."""

import os
import sys

import click

from meterd import __version__
from meterd.cli.lazy import LazyGroup
from meterd.errors import MeterdError

_COMMANDS = {
    "demo": "demo:demo",
    "join": "join:join",
    "init": "init:init",
    "check": "check:check",
    "run": "run:run",
    "status": "status:status",
    "upload": "upload:upload",
    "sync": "upload:sync",
    "export": "upload:export",
    "rotate-key": "rotate_key:rotate_key",
    "decrypt": "decrypt:decrypt",
    "verify": "verify:verify",
    "report": "report:report",
    "verify-statement": "verify_statement:verify_statement",
    "verify-trail": "verify_trail:verify_trail",
    "trail": "trail:trail",
    "mosquitto-plugin": "mosquitto_plugin:mosquitto_plugin",
    "install-units": "install_units:install_units",
    "receiver": "receiver:receiver",
}


@click.group(
    cls=LazyGroup, places=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, message="meterd %(version)s")
def meterd() -> None:
    """Count the concurrent sessions of an MQTT broker, and report them in signed lines.

    The exit code is 0 for success, 1 if an operation or a check failed, and 2 for a mistake in the
    command line or the settings.
    """


def main() -> None:
    os.umask(os.umask(0) | 0o022)
    try:
        meterd(prog_name="meterd")
    except MeterdError as error:
        click.echo(f"meterd: {error}", err=True)
        sys.exit(error.exit_code)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        click.echo(f"meterd: {where}{error.strerror or error}", err=True)
        sys.exit(1)
