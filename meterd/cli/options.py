"""Options and argument types that several commands share."""

import os
from pathlib import Path

import click

PATH = click.Path(path_type=Path)


def _default_conf() -> Path:
    if given := os.environ.get("METERD_CONF"):
        return Path(given)
    local = Path("conf")
    return local if local.is_dir() else Path("/etc/meterd")


conf_option = click.option(
    "--conf",
    type=PATH,
    metavar="DIR",
    default=_default_conf,
    help="The configuration folder.  [default: $METERD_CONF, ./conf, /etc/meterd]",
)
