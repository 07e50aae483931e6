"""The `meterd` command: finds the subcommand, and turns errors into one line and an exit code."""

import os
import sys
from importlib import import_module

import click

from meterd import __version__
from meterd.errors import MeterdError

# A command's module is imported only when it runs, which keeps the daemon small.
_COMMANDS = {
    "verify": "verify:verify",
    "report": "report:report",
    "mosquitto-plugin": "mosquitto_plugin:mosquitto_plugin",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"meterd.cli.{module}"), name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="meterd %(version)s")
def meterd() -> None:
    """Meter the concurrent sessions of an MQTT broker, in signed lines that both sides trust.

    Exit codes: 0 for success, 1 when the answer is no, 2 for bad usage or configuration.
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
