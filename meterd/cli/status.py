"""`meterd status`."""

import json
from collections.abc import Iterator
from pathlib import Path

import click

from meterd.auditlog.pending import Pending
from meterd.base.clock import iso
from meterd.base.text import counted
from meterd.cli.options import conf_option
from meterd.metering.meter import BlindInterval
from meterd.sidecar.checkpoint import Checkpoint
from meterd.sidecar.metering import describe_interval
from meterd.sidecar.peak import this_month
from meterd.sidecar.site import Site
from meterd.sidecar.status import Status, read_status
from meterd.sidecar.status_socket import ask_daemon
from meterd.usage.statistics import MonthFigures

_INTERVALS_SHOWN = 5


@click.command()
@conf_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(conf: Path, as_json: bool) -> None:
    """Show what is being counted and uploaded. Exits 1 when something needs a person."""
    site = Site.load(conf)
    found, month = read_status(site, ask_daemon(site.folder)), this_month(site)
    problems = list(found.problems)
    limit = found.standing.licence.limit if found.standing.licence else None
    if month and limit is not None and month.peak > limit:
        problems.append(f"this month's peak of {month.peak} is over the limit of {limit}")
    intervals = _blind_intervals(site, found)
    if as_json:
        fields = _fields(site, found, month, intervals)
        click.echo(json.dumps({"ok": not problems, "problems": problems, **fields}, indent=2))
    else:
        for label, text in _rows(site, found, month, intervals):
            click.echo(f"{label:<14}{text}")
        click.echo()
        for problem in problems:
            click.secho(f"Needs attention: {problem}", fg="red")
        if not problems:
            click.secho("All is well.", fg="green")
    raise SystemExit(1 if problems else 0)


def _blind_intervals(site: Site, found: Status) -> list[BlindInterval]:
    if found.live:
        return [*found.live.blind_intervals, *filter(None, [found.live.blind])]
    checkpoint, _ = Pending(site.folder).read_checkpoint(Checkpoint.build)
    return checkpoint.blind_intervals if checkpoint else []


def _fields(
    site: Site, found: Status, month: MonthFigures | None, intervals: list[BlindInterval]
) -> dict[str, object]:
    live, progress, licence = found.live, found.progress, found.standing.licence
    return {
        "contract": site.contract,
        "running": live is not None,
        "instance": live and live.instance,
        "source": site.settings.source_type,
        "active": live and live.active,
        "prestarted": live and live.prestarted,
        "accuracy": live and live.accuracy,
        "blind": live and live.blind is not None,
        "blind_intervals": [
            {"start": iso(i.start), "end": iso(i.end), "reason": i.reason} for i in intervals
        ],
        "pending": found.pending,
        "held": live.held if live else 0,
        "rejected": progress.rejected_in_all,
        "last_upload": progress.last_upload and iso(progress.last_upload),
        "next_upload": found.next_upload and iso(found.next_upload),
        "last_error": found.last_error,
        "clock_skew": progress.skew,
        "licence": {
            "validation": site.settings.edition.validation,
            "valid": licence is not None,
            "summary": found.standing.summary,
            "limit": licence and licence.limit,
            "expires": licence and licence.expires and licence.expires.isoformat(),
            "audit_logs_required": licence and licence.audit_logs_required,
        },
        "month_peak": month and float(month.peak),
        "month_peak_slot": month and iso(month.peak_slot),
    }


def _rows(
    site: Site, found: Status, month: MonthFigures | None, intervals: list[BlindInterval]
) -> Iterator[tuple[str, str]]:
    live, progress, licence = found.live, found.progress, found.standing.licence
    yield "Contract", site.contract
    yield "Licence", found.standing.summary
    if live:
        yield "Running", f"process {live.pid}, instance {live.instance}"
        yield "Sessions", f"{live.active} active, {live.prestarted} prestarted"
        yield "Source", f"{site.settings.source_type}, {live.accuracy}"
    shown = [describe_interval(interval) for interval in intervals[-_INTERVALS_SHOWN:]]
    if earlier := len(intervals) - len(shown):
        shown.insert(0, f"{earlier} earlier intervals, listed by --json")
    for number, text in enumerate(shown or ["never"]):
        yield "" if number else "Blind", text
    limit = f", of {licence.limit} allowed" if licence and licence.limit is not None else ""
    yield "Month's peak", f"{month.peak} at {iso(month.peak_slot)}{limit}" if month else "no lines"
    yield "Pending", counted(found.pending, "line")
    if progress.rejected_in_all:
        rejected = counted(progress.rejected_in_all, "line")
        yield "Rejected", f"{rejected}; the last: {progress.last_rejection}"
    yield "Last upload", iso(progress.last_upload) if progress.last_upload else "never"
    if found.next_upload:
        yield "Next upload", iso(found.next_upload)
    elif licence and licence.audit_logs_required and not site.should_upload:
        yield "Next upload", "by hand, as the licence requires: meterd upload, or meterd export"
    else:
        yield "Next upload", "none is scheduled"
    yield "Last error", found.last_error or "none"
