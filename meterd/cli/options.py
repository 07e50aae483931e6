"""Options and argument types that several commands share."""

import os
from pathlib import Path

import click

PATH = click.Path(path_type=Path)


def default_conf() -> Path:
    if given := os.environ.get("METERD_CONF"):
        return Path(given)
    local = Path("conf")
    # In meterd's source folder, from which it was just installed, these are only the templates.
    templates = Path("meterd/__main__.py").exists() and not (local / "signing_key.pem").exists()
    return local if local.is_dir() and not templates else Path("/etc/meterd")


conf_option = click.option(
    "--conf",
    type=PATH,
    metavar="DIR",
    default=default_conf,
    help="The configuration folder.  [default: $METERD_CONF, else ./conf, else /etc/meterd]",
)
