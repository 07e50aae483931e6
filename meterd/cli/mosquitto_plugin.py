"""`meterd mosquitto-plugin build`"""

from pathlib import Path

import click

from meterd.sources.mosquitto.diagnostics import PLUGIN_NAME
from meterd.sources.mosquitto.plugin import LOG_TYPES, build_plugin


@click.group("mosquitto-plugin")
def mosquitto_plugin() -> None:
    """Build the plugin that lets a busy Mosquitto run without debug logging."""


@mosquitto_plugin.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    default=PLUGIN_NAME,
    show_default=True,
    help="The file to write, or a folder for it.",
)
def build(output: Path) -> None:
    """Compile the plugin, and print the lines to add to mosquitto.conf.

    It needs a C compiler and Mosquitto's headers, and uses $CC and $CFLAGS if they are set.
    """
    target = (output / PLUGIN_NAME if output.is_dir() else output).absolute()
    build_plugin(target)
    click.echo(
        f"Built {target}. In mosquitto.conf, put these lines in place of any log_type lines, "
        "and restart the broker:",
        err=True,
    )
    click.echo(f"plugin {target}")
    for kind in LOG_TYPES:
        click.echo(f"log_type {kind}")
