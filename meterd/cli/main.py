"""The `meterd` command: finds the subcommand, and turns errors into one line and an exit code."""

import atexit
import gc
import os
import sys
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from meterd import __version__
from meterd.cli.environment import default_conf, has_invitation
from meterd.errors import MeterdError

if TYPE_CHECKING:
    import click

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
    "hook": "hook:hook",
    "install-units": "install_units:install_units",
    "receiver": "receiver:receiver",
}
_HELP = """Count the concurrent sessions of an MQTT broker, and report them in signed lines.

The exit code is 0 for success, 1 if an operation or a check failed, and 2 for a mistake in the
command line or the settings.
"""


def main() -> None:
    os.umask(os.umask(0) | 0o022)
    atexit.register(gc.freeze)  # Or Python spends a tenth of a command on collecting at its exit.
    try:
        if conf := _conf_of_plain_run(sys.argv[1:]):
            from meterd.sidecar import daemon

            daemon.run(conf)
            sys.exit(0)
        _group()(prog_name="meterd")
    except KeyboardInterrupt:
        sys.exit(1)
    except MeterdError as error:
        print(f"meterd: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"meterd: {where}{error.strerror or error}", file=sys.stderr)
        sys.exit(1)


def _conf_of_plain_run(words: list[str]) -> Path | None:
    """The usual `meterd run` needs no parser, and the daemon is a megabyte smaller without one."""
    if has_invitation():
        return None
    match words:
        case ["run"]:
            return default_conf()
        case ["run", "--conf", folder]:
            return Path(folder)
    return None


@cache
def _group() -> "click.Group":
    import click

    from meterd.cli.lazy import LazyGroup

    settings = {"help_option_names": ["-h", "--help"]}
    group = LazyGroup("meterd", places=_COMMANDS, help=_HELP, context_settings=settings)
    return click.version_option(__version__, message="meterd %(version)s")(group)


def __getattr__(name: str) -> "click.Group":
    """`meterd` is the group of all the commands."""
    if name != "meterd":
        raise AttributeError(name)
    return _group()
