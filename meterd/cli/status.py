"""`meterd status`."""

import json
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click

from meterd.auditlog.folder import Folder
from meterd.auditlog.pending import Pending
from meterd.auditlog.site_name import stored_site_name
from meterd.base.clock import iso
from meterd.base.text import counted
from meterd.cli.options import conf_option
from meterd.errors import MeterdError
from meterd.metering.meter import BlindInterval
from meterd.sidecar.checkpoint import Checkpoint
from meterd.sidecar.edition import read_edition
from meterd.sidecar.last_statement import LastStatement, last_statement
from meterd.sidecar.metering import describe_interval
from meterd.sidecar.peak import Peak, month_peak
from meterd.sidecar.settings import EDITION_FILE
from meterd.sidecar.site import Site
from meterd.sidecar.status import STUCK, Status, read_status
from meterd.sidecar.status_socket import ask_daemon, ask_daemon_to_check

_MAX_INTERVALS_SHOWN = 5
_WAIT_FOR_RECEIVER_SECONDS = 10
_RECEIVER_IS_SILENT = "the receiver has not answered yet, so an upload may fail; run: meterd check"


@click.command()
@conf_option
@click.option("--json", "as_json", is_flag=True, help="Print the status as JSON.")
@click.option(
    "--alive",
    is_flag=True,
    help="Test only that the daemon runs and is not stuck, for a container's health check.",
)
def status(conf: Path, as_json: bool, alive: bool) -> None:
    """Show what is being counted and uploaded.

    The daemon first tests whether an upload would work now, with a request that holds no usage.
    The exit code is 1 if something needs attention.
    """
    if alive:
        _require_alive(Folder(read_edition(conf / EDITION_FILE).audit_folder))
        return
    site = Site.load(conf, need_secrets=False)
    site_status, month = _fresh_status(site), month_peak(site)
    last, unreadable = last_statement(site)
    problems = [*site_status.problems, *_billing_problems(site_status, month, last)]
    warnings = [*site_status.warnings, *unreadable]
    intervals = _blind_intervals(site, site_status)
    if as_json:
        verdict = {"ok": not problems, "problems": problems, "warnings": warnings}
        fields = _fields(site, site_status, month, intervals)
        statement = last and _statement_fields(last)
        click.echo(json.dumps({**verdict, **fields, "last_statement": statement}, indent=2))
    else:
        for label, text in _rows(site, site_status, month, intervals):
            click.echo(f"{label:<14}{text}")
        if last:
            click.echo(f"{'Statement':<14}{_describe_statement(last)}")
        click.echo()
        for warning in warnings:
            click.secho(f"Warning: {warning}", fg="yellow")
        for problem in problems:
            click.secho(f"Needs attention: {problem}", fg="red")
        if not problems and _RECEIVER_IS_SILENT not in warnings:
            click.secho("All is well.", fg="green")
    raise SystemExit(1 if problems else 0)


def _billing_problems(
    site_status: Status, month: Peak | None, last: LastStatement | None
) -> Iterator[str]:
    """These need the history file, which is too much to read for each request of a monitor."""
    licence = site_status.licence_status.licence
    if month and licence and licence.limit is not None and month.peak > licence.limit:
        yield f"this month's peak of {month.peak} is over the limit of {licence.limit}"
    if last and last.disagreement:
        yield (
            f"the statement for {last.statement.month} disagrees with this site's history: "
            f"{last.disagreement}; run meterd sync, and then meterd verify-statement"
        )


def _require_alive(folder: Folder) -> None:
    daemon = ask_daemon(folder)
    if daemon is None or daemon.is_stuck:
        raise MeterdError(STUCK if daemon else "meterd is not running, or does not answer")
    click.echo("alive")


def _fresh_status(site: Site) -> Status:
    """The daemon's last answer from the receiver may be a day old, so it asks again."""
    if (daemon := ask_daemon(site.folder)) is None:
        return read_status(site, None)
    if not daemon.is_asking_receiver:
        ask_daemon_to_check(site.folder)
    deadline = time.monotonic() + _WAIT_FOR_RECEIVER_SECONDS
    while (daemon := ask_daemon(site.folder)) and daemon.is_asking_receiver:
        if time.monotonic() > deadline:
            daemon = replace(daemon, own_warnings=[*daemon.own_warnings, _RECEIVER_IS_SILENT])
            break
        time.sleep(0.1)
    return read_status(site, daemon)


def _site_name(site: Site) -> str | None:
    return site.settings.site_name or stored_site_name(site.folder)


def _blind_intervals(site: Site, site_status: Status) -> list[BlindInterval]:
    if site_status.daemon:
        return [*site_status.daemon.blind_intervals, *filter(None, [site_status.daemon.blind])]
    checkpoint, _ = Pending(site.folder).read_checkpoint(Checkpoint.build)
    return checkpoint.blind_intervals if checkpoint else []


def _fields(
    site: Site, site_status: Status, month: Peak | None, intervals: list[BlindInterval]
) -> dict[str, object]:
    daemon, upload = site_status.daemon, site_status.upload
    licence = site_status.licence_status.licence
    return {
        "contract": site.contract,
        "site": _site_name(site),
        "running": daemon is not None,
        "instance": daemon and daemon.instance,
        "source": site.settings.source_type,
        "active": daemon and daemon.active,
        "prestarted": daemon and daemon.prestarted,
        "accuracy": daemon and daemon.accuracy,
        "blind": daemon and daemon.blind is not None,
        "blind_intervals": [
            {"start": iso(i.start), "end": iso(i.end), "reason": i.reason} for i in intervals
        ],
        "pending": site_status.pending,
        "pending_records": site_status.pending_records,
        "held": daemon.held if daemon else 0,
        "rejected": upload.rejected_in_all,
        "last_upload": upload.last_upload and iso(upload.last_upload),
        "next_upload": site_status.next_upload and iso(site_status.next_upload),
        "last_error": site_status.last_error,
        "clock_skew": upload.skew,
        "licence": {
            "validation": site.settings.edition.validation,
            "valid": licence is not None,
            "summary": site_status.licence_status.summary,
            "limit": licence and licence.limit,
            "expires": licence and licence.expires and licence.expires.isoformat(),
            "audit_logs_required": licence and licence.audit_logs_required,
        },
        "month_peak": month and float(month.peak),
        "month_peak_slot": month and iso(month.peak_slot),
    }


def _rows(
    site: Site, site_status: Status, month: Peak | None, intervals: list[BlindInterval]
) -> Iterator[tuple[str, str]]:
    daemon, upload = site_status.daemon, site_status.upload
    licence = site_status.licence_status.licence
    yield "Contract", site.contract
    if name := _site_name(site):
        yield "Site", name
    yield "Licence", site_status.licence_status.summary
    if daemon:
        yield "Running", f"process {daemon.pid}, instance {daemon.instance}"
        sessions = f"{daemon.active} active, {daemon.prestarted} prestarted"
        yield "Sessions", "not known" if daemon.blind else sessions
        quality = "blind" if daemon.blind else daemon.accuracy
        yield "Source", f"{site.settings.source_type}, {quality}"
    shown = [describe_interval(interval) for interval in intervals[-_MAX_INTERVALS_SHOWN:]]
    if earlier := len(intervals) - len(shown):
        shown.insert(0, f"{earlier} earlier intervals, listed by --json")
    for number, text in enumerate(shown or ["never"]):
        yield "" if number else "Blind", text
    limit = f", of {licence.limit} allowed" if licence and licence.limit is not None else ""
    yield "Month's peak", f"{month.peak} at {iso(month.peak_slot)}{limit}" if month else "no lines"
    yield "Pending", _describe_pending(site_status)
    if upload.rejected_in_all:
        rejected = counted(upload.rejected_in_all, "line")
        yield "Rejected", f"{rejected}; the last: {upload.last_rejection}"
    yield "Last upload", iso(upload.last_upload) if upload.last_upload else "never"
    if site_status.next_upload:
        yield "Next upload", iso(site_status.next_upload)
    elif licence and licence.audit_logs_required and not site.should_upload:
        yield "Next upload", "by hand, as the licence requires: meterd upload, or meterd export"
    else:
        yield "Next upload", "none is scheduled"
    yield "Last error", site_status.last_error or "none"


def _describe_pending(site_status: Status) -> str:
    lines = counted(site_status.pending, "line")
    if not site_status.pending_records:
        return lines
    return f"{lines}, {counted(site_status.pending_records, 'coverage record')}"


def _statement_fields(last: LastStatement) -> dict[str, object]:
    statement = last.statement
    return {
        "month": statement.month,
        "number": statement.number,
        "issued": iso(statement.issued),
        "peak": statement.sessions and float(statement.sessions.peak),
        "signature_verified": last.is_verified,
        "agrees": not last.disagreement if last.is_compared else None,
    }


def _describe_statement(last: LastStatement) -> str:
    statement = last.statement
    words = [
        statement.month + (f", amendment {statement.number - 1}" if statement.number > 1 else ""),
        f"the contract's peak was {statement.sessions.peak}" if statement.sessions else "no lines",
    ]
    if statement.all_warnings:
        words.append(counted(len(statement.all_warnings), "warning"))
    if not last.is_compared:
        words.append("not compared, because retention has deleted its lines")
    elif not last.disagreement:
        words.append("nothing in this site's history contradicts it")
    if not last.is_verified:
        words.append("not signed by upload.receiver_key, as is normal only behind a relay")
    return "; ".join(words)
