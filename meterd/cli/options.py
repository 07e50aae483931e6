"""Options and argument types that several commands share."""

from pathlib import Path

import click

from meterd.cli.environment import default_conf

PATH = click.Path(path_type=Path)

conf_option = click.option(
    "--conf",
    type=PATH,
    metavar="DIR",
    default=default_conf,
    help="The configuration folder.  "
    "[default: $METERD_CONF, else $METERD_DIR/conf, else ./conf, else /etc/meterd]",
)
