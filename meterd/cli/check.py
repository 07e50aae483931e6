"""`meterd check`."""

import asyncio
from pathlib import Path

import click

from meterd.base.check_result import CheckStatus
from meterd.cli.options import conf_option
from meterd.config.logging import EXTERNAL, LogSettings, start_logging
from meterd.sidecar.check import check_site
from meterd.sidecar.site import Site
from meterd.sidecar.status_socket import ask_daemon_to_check

_COLOURS = {CheckStatus.OK: "green", CheckStatus.WARNING: "yellow", CheckStatus.FAILED: "red"}


@click.command()
@conf_option
def check(conf: Path) -> None:
    """Check the settings, keys, broker, proxies, receiver and clock.

    The command says how to fix each check that fails, and sends no usage. Run it as the user that
    the daemon runs as. The exit code is 1 if a check failed.
    """
    raise SystemExit(0 if run_checks(conf) else 1)


def run_checks(conf: Path) -> bool:
    """Prints each result, and returns whether none failed."""
    site = Site.load(conf)
    shown = [pair for pair in site.settings.logging.levels if pair[0] == EXTERNAL]
    start_logging(LogSettings(levels=(("meterd", "ERROR"), *shown)), daemon=False)
    failures = asyncio.run(_print_results(site))
    ask_daemon_to_check(site.folder)  # So that its status agrees with what was just shown.
    return not failures


async def _print_results(site: Site) -> int:
    failures = 0
    async for result in check_site(site):
        verdict = click.style(f"{result.verdict:<8}", fg=_COLOURS[result.verdict])
        click.echo(f"{verdict}{result.subject}: {result.detail}")
        failures += result.verdict is CheckStatus.FAILED
    return failures
