"""The options that `meterd init` and `meterd join` share, and what they mean for the settings."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from meterd.cli.options import PATH
from meterd.errors import ConfigError
from meterd.formats.keys import Crypto
from meterd.sidecar.install import InitOptions

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = (
    click.option(
        "--mosquitto-log",
        type=PATH,
        metavar="FILE",
        help="Count sessions from this Mosquitto log.  [default: /var/log/mosquitto/mosquitto.log]",
    ),
    click.option(
        "--probe",
        metavar="HOST:PORT",
        help="Where meterd can reach that Mosquitto, if either of them is in a container.",
    ),
    click.option(
        "--mqtt-url", metavar="URL", help="Count sessions from this broker's JSON events instead."
    ),
    click.option(
        "--source",
        multiple=True,
        metavar="KEY=VALUE",
        help="Any other setting of the source, such as type=nats. May be repeated.",
    ),
    click.option("--slot", metavar="TIME", help="The time that one line covers.  [default: 10m]"),
    click.option("--every", metavar="TIME", help="The time between uploads.  [default: 7d]"),
    click.option(
        "--crypto",
        type=click.Choice([c.value for c in Crypto]),
        help="The algorithms that sign and encrypt.  [default: classic]",
    ),
    click.option(
        "--site",
        metavar="NAME",
        help="The name under which the vendor sees this server.  [default: a random one]",
    ),
    click.option("--monitoring", metavar="HOST:PORT", help="Serve /metrics and /healthz here."),
)


def site_options(command: F) -> F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def read_site_options(
    contract: str,
    *,
    mosquitto_log: Path | None,
    probe: str | None,
    mqtt_url: str | None,
    source: tuple[str, ...],
    slot: str | None,
    every: str | None,
    crypto: str | None,
    site: str | None,
    monitoring: str | None,
) -> InitOptions:
    if mqtt_url and mosquitto_log:
        raise ConfigError("give only one of --mosquitto-log and --mqtt-url")
    values = {"type": "mqtt", "url": mqtt_url} if mqtt_url else {}
    if mosquitto_log:
        values = {"type": "mosquitto-log", "path": str(mosquitto_log.absolute())}
    if probe:
        values["probe"] = probe
    for setting in source:
        key, _, value = setting.partition("=")
        if not (key and value):
            raise ConfigError("--source must be KEY=VALUE, such as type=nats")
        values[key] = value
    return InitOptions(
        *(contract, values, slot, every, Crypto(crypto) if crypto else None),
        site_name=site,
        monitoring=monitoring,
    )
