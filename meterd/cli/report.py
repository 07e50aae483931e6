"""`meterd report`."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path

import click

from meterd.base.atomic_io import storage_errors
from meterd.base.clock import parse_duration
from meterd.base.text import counted
from meterd.cli.auditfiles import (
    audit_file_arguments,
    open_audit_files,
    read_keyring,
    say_what_was_left_out,
)
from meterd.cli.tables import columns
from meterd.errors import MeterdError
from meterd.usage.aggregate import LENGTHS, add_up
from meterd.usage.calendar import plain_terms, zone_named
from meterd.usage.read.verify import genuine_items, on_every_core
from meterd.usage.render.export import figures_csv, figures_json
from meterd.usage.render.page import report_page
from meterd.usage.render.tables import (
    Table,
    measure,
    monthly_table,
    server_table,
    share_table,
    silence_table,
    warning_table,
)
from meterd.usage.statistics import UsageReport, make_reports
from meterd.usage.warnings import warnings_of


def _slot_seconds(ctx: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    try:
        seconds = parse_duration(text) / timedelta(seconds=1)
    except ValueError:
        seconds = 0
    if seconds not in LENGTHS:
        raise click.BadParameter("expected whole seconds that divide an hour, such as 5s or 10m")
    return int(seconds)


def _timezone(ctx: click.Context, param: click.Parameter, name: str) -> str:
    try:
        zone_named(name)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    return name


@click.command()
@audit_file_arguments
@click.option("--json", "as_json", is_flag=True, help="Print the monthly figures as JSON.")
@click.option(
    "--details",
    is_flag=True,
    help="Add warnings, shares, conflicts and servers to the JSON. --limit implies it.",
)
@click.option("--csv", "as_csv", is_flag=True, help="Print the monthly figures as CSV.")
@click.option(
    "--html",
    metavar="OUT",
    type=click.Path(dir_okay=False, readable=False, allow_dash=True, path_type=Path),
    help="Write the report, with a chart, to this HTML file.",
)
@click.option(
    "--limit",
    metavar="N",
    type=click.IntRange(0, 10**12),
    help="The contract's limit on sessions, to show the time above it.",
)
@click.option(
    "--slot",
    metavar="LENGTH",
    callback=_slot_seconds,
    help="The slot length of lines without coverage records, such as 5s. Usually inferred.",
)
@click.option(
    "--contract-slot",
    metavar="LENGTH",
    default="10m",
    show_default=True,
    callback=_slot_seconds,
    help="The contract's slot length. A site with longer slots gets a warning.",
)
@click.option(
    "--timezone",
    metavar="ZONE",
    default="UTC",
    show_default=True,
    callback=_timezone,
    help="The contract's time zone, such as Asia/Tokyo. Months begin at its midnight.",
)
def report(
    keys: tuple[Path, ...],
    contract: str | None,
    files: tuple[Path, ...],
    as_json: bool,
    details: bool,
    as_csv: bool,
    html: Path | None,
    limit: int | None,
    slot: int | None,
    contract_slot: int,
    timezone: str,
) -> None:
    """Calculate the monthly figures, as the vendor does.

    Give the audit logs and coverage logs of all the contract's servers. FILE is a folder, a text,
    gzip, zip or tar file, or - for standard input. Invalid lines are left out, and are listed on
    standard error. The exit code is 1 if a file cannot be read, or if no line is valid.
    """
    if as_json + as_csv + (html is not None) > 1:
        raise click.UsageError("give only one of --json, --csv and --html")
    if html and _must_not_overwrite(html, (*files, *keys)):
        raise click.UsageError(f"--html would overwrite {html}; name a new file, like report.html")
    keyring = read_keyring(keys, contract)
    with open_audit_files(files, with_open_records=True) as (blocks, summary):
        items = genuine_items(blocks, keyring, summary, on_every_core)
        months = add_up(items, slot_seconds=slot, zone=zone_named(timezone))
    terms = partial(plain_terms, timezone=timezone, limit=limit, slot_seconds=contract_slot)
    reports = make_reports(months, terms=terms)
    say_what_was_left_out(files, summary)
    for usage in (usage for usage in months if not usage.slots):
        for warning in warnings_of(usage, terms(usage.month)):
            where = f"{usage.contract} has no lines for {usage.month}, and so no figures."
            click.echo(f"{where} {warning.message}", err=True)

    if as_json:
        click.echo(figures_json(reports, details=details))
        if not details and limit is None and (count := sum(len(r.warnings) for r in reports)):
            click.echo(f"these figures have {counted(count, 'warning')}; add --details", err=True)
    elif as_csv:
        click.echo(figures_csv(reports), nl=False)
    elif html and reports:
        page = report_page(reports, summary, keyring.keys)
        with storage_errors(f"write {html}"), click.open_file(html, "wb") as out:
            out.write(page.encode())
    elif reports:
        click.echo("\n\n".join(_paragraphs(reports)))

    if not reports:
        raise MeterdError("no valid lines; are these audit logs, and is --key their servers' key?")
    if summary.unreadable:
        raise MeterdError("the figures may be too low, as not every file could be read")


def _must_not_overwrite(out: Path, given: Sequence[Path]) -> bool:
    """`--html *.txt`, with OUT forgotten, must not destroy the first audit log."""
    if not out.is_file() or not out.stat().st_size:
        return False
    if any(path.exists() and out.samefile(path) for path in given):
        return True
    with out.open("rb") as file:
        return out.suffix.lower() not in (".html", ".htm") and file.read(1) != b"<"


def _paragraphs(reports: Sequence[UsageReport]) -> Iterator[str]:
    for one in reports:
        limit = "" if one.limit is None else f", limit {one.limit:,}"
        yield click.style(f"{one.contract}: {measure(one).lower()}{limit}", bold=True)
        yield columns(monthly_table(one))
        yield columns(server_table(one))
        for table in (silence_table(one), share_table(one.shares)):
            if table.rows:
                yield f"{table.title}\n{columns(table)}"
        if (warnings := warning_table(one.warnings, one.timezone)).rows:
            yield "\n".join([warnings.title, *_sentences(warnings, one.timezone)])


def _sentences(warnings: Table, timezone: str) -> Iterator[str]:
    width = min(shutil.get_terminal_size().columns, 100)
    for title, start, end, message in warnings.rows:
        yield f"{click.style(title, fg='red')}, {start} to {end} {timezone}"
        yield from (
            f"  {line}" for line in textwrap.wrap(message, width - 2, break_on_hyphens=False)
        )
