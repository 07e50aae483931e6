"""Options and argument types that several commands share."""

import os
from pathlib import Path

import click

PATH = click.Path(path_type=Path)
SYSTEM_HOME = Path("/var/lib/meterd")


def default_conf() -> Path:
    if given := os.environ.get("METERD_CONF"):
        return Path(given)
    if home := os.environ.get("METERD_DIR"):
        return Path(home) / "conf"
    # In meterd's source folder, from which it was just installed, these are only the templates.
    templates = _exists("meterd/__main__.py") and not _exists("conf/signing_key.pem")
    if (_exists("conf/meterd.yaml") or _exists("conf/edition.xml")) and not templates:
        return Path("conf")
    invited = os.environ.get("METERD_INVITE") or os.environ.get("METERD_INVITE_FILE")
    return SYSTEM_HOME / "conf" if invited and not _exists("/etc/meterd") else Path("/etc/meterd")


def _exists(path: str) -> bool:
    """`Path.exists` raises in a folder that is closed to us, as root's home is under runuser."""
    return os.access(path, os.F_OK)


conf_option = click.option(
    "--conf",
    type=PATH,
    metavar="DIR",
    default=default_conf,
    help="The configuration folder.  "
    "[default: $METERD_CONF, else $METERD_DIR/conf, else ./conf, else /etc/meterd]",
)
