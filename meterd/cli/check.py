"""`meterd check`."""

import asyncio
from pathlib import Path

import click

from meterd.base.check_result import CheckStatus
from meterd.cli.options import conf_option
from meterd.config.logging import EXTERNAL, LogSettings, start_logging
from meterd.sidecar.check import check_site
from meterd.sidecar.site import Site

_COLOURS = {CheckStatus.OK: "green", CheckStatus.WARNING: "yellow", CheckStatus.FAILED: "red"}


@click.command()
@conf_option
def check(conf: Path) -> None:
    """Check the settings, keys, broker, proxies, receiver and clock. Sends no usage.

    Run it as the user that the daemon runs as. Exits 1 if anything failed.
    """
    site = Site.load(conf)
    shown = [pair for pair in site.settings.logging.levels if pair[0] == EXTERNAL]
    start_logging(LogSettings(levels=(("meterd", "ERROR"), *shown)), daemon=False)
    raise SystemExit(1 if asyncio.run(_print_findings(site)) else 0)


async def _print_findings(site: Site) -> int:
    failures = 0
    async for finding in check_site(site):
        verdict = click.style(f"{finding.verdict:<8}", fg=_COLOURS[finding.verdict])
        click.echo(f"{verdict}{finding.subject}: {finding.detail}")
        failures += finding.verdict is CheckStatus.FAILED
    return failures
