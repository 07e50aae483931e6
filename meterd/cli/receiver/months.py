"""`meterd receiver month-end`, `close-month`, `statement` and `import-statements`."""

import gc
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from meterd.base.atomic_io import storage_errors
from meterd.base.text import counted
from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.cli.receiver.values import MONTH
from meterd.cli.tables import columns
from meterd.errors import FormatError, MeterdError
from meterd.formats.statement import Statement
from meterd.receiver.billing import closing, rows
from meterd.receiver.billing.closing import Outcome, Result
from meterd.receiver.billing.export import rows_csv, rows_json
from meterd.receiver.billing.restoring import NotRestored, restore_statement
from meterd.receiver.billing.rows import MonthRow, State
from meterd.receiver.billing.words import describe_amendment, figure
from meterd.receiver.context import Service
from meterd.receiver.store import contracts, statements
from meterd.trail.events import Kind, local_user
from meterd.usage.render.tables import Alert, Table

_HEADINGS = ("Contract", "State", "Peak", "Mean", "P95", "Limit", "Late lines", "Warnings")
_MAX_REMARKS = 10


@click.command()
@conf_option
@click.argument("month", type=MONTH, metavar="YYYY-MM")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def month_end(conf: Path, month: str, as_json: bool, as_csv: bool) -> None:
    """List every contract's state, figures and warnings for one month.

    Contracts that need attention come first. Archived contracts are left out.
    """
    if as_json and as_csv:
        raise click.UsageError("give only one of --json and --csv")
    gc.set_threshold(100_000)  # The rows are many small objects, and none of them is garbage.
    with (
        opened(conf) as service,
        service.trail.action(Kind.EXPORT, local_user(), file="month-end", month=month),
    ):
        found = rows.month_end(service.database, month, service.clock.now())
    if as_json or as_csv:
        click.echo((rows_json if as_json else rows_csv)(found.rows), nl=False)
    else:
        click.echo("\n".join(_listing(month, found.rows)))
    for name in found.archived_in_use:
        click.echo(f"{name} is archived, but has use in {month} that is not billed.", err=True)


def _listing(month: str, every: Sequence[MonthRow]) -> Iterator[str]:
    if every:
        yield columns(Table(month, _HEADINGS, "<<>>>>><", list(map(_cells, every))))
    for row in every:
        if row.needs_attention:
            yield f"\n{row.contract}"
            remarks = row.remarks
            yield from (f"  {sentence}" for sentence in remarks[:_MAX_REMARKS])
            if remarks[_MAX_REMARKS:]:
                yield f"  And {len(remarks) - _MAX_REMARKS:,} more, which --json shows."
    states = Counter(row.state for row in every)
    counts = ", ".join(f"{states[state]:,} {state}" for state in State if states[state])
    yield f"\n{month}: {counts}." if every else "There are no contracts."


def _cells(row: MonthRow) -> list[str]:
    month = row.figures
    return [
        row.contract,
        (Alert if row.state is State.INCOMPLETE else str)(row.state),
        (Alert if month.seconds_over_limit else str)(figure(month.peak)),
        *map(figure, (month.mean, month.p95, month.limit)),
        Alert(figure(row.late_lines)) if row.late_lines else "-",
        ", ".join(row.kinds) or "-",
    ]


@click.command()
@conf_option
@click.argument("month", type=MONTH, metavar="YYYY-MM")
@click.argument("names", metavar="[ID]...", nargs=-1)
@click.option("--force", is_flag=True, help="Close incomplete months too, and say what is missing.")
@click.option("--amend", is_flag=True, help="Replace a statement if a new one would differ.")
def close_month(conf: Path, month: str, names: tuple[str, ...], force: bool, amend: bool) -> None:
    """Sign a statement for each contract whose month is ready.

    Without an ID, it takes every contract that is not archived. A month that is closed already is
    left as it is. The exit code is 1 if any month is refused, because it is open or incomplete.
    """
    refused = 0
    with opened(conf) as service:
        for name, known in _candidates(service, month, names, amend=amend):
            try:
                result = known or closing.close_month(
                    service, name, month, local_user(), force=force, amend=amend
                )
            except closing.KeepsChanging as error:
                refused += 1
                click.echo(f"{name}: not closed. {error}", err=True)
                continue
            refused += result.refusal is not None
            click.echo(f"{name}: {_outcome(result)}", err=result.refusal is not None)
    if refused:
        raise MeterdError(f"{month} was not closed for {counted(refused, 'contract')}")


def _candidates(
    service: Service, month: str, names: Sequence[str], *, amend: bool
) -> Iterator[tuple[str, Result | None]]:
    """Each contract, with its result if the month-end shows that it needs no work."""
    if names:
        with service.database.reading() as connection:
            for name in names:
                contracts.require_contract(connection, name)
        yield from dict.fromkeys(names).items()
        return
    every = rows.month_end(service.database, month, service.clock.now()).rows
    for row in sorted(every, key=lambda row: row.contract):
        is_settled = row.statement and not (amend and row.if_amended)
        outcome = Outcome.UNCHANGED if amend else Outcome.CLOSED_ALREADY
        yield row.contract, Result(outcome, row) if is_settled else None


def _outcome(result: Result) -> str:
    row = result.row
    match result.outcome:
        case Outcome.SIGNED:
            done = f"amended, as statement {row.statement + 1}" if row.statement else "closed"
            peak, lacking = row.present.peak, " ".join(row.present.incomplete)
            done += ", with no sessions counted." if peak is None else f", with peak {peak:,}."
            return f"{done} The statement says: {lacking}" if lacking else done
        case Outcome.CLOSED_ALREADY if row.if_amended:
            return f"closed already. {describe_amendment(row.figures, row.present, row.late_lines)}"
        case Outcome.CLOSED_ALREADY:
            return "closed already."
        case Outcome.UNCHANGED:
            return "closed already, and an amendment would have the same figures."
        case Outcome.OPEN:
            return f"not closed, as it is open. {result.refusal}"
        case Outcome.INCOMPLETE:
            undone = "not amended" if row.statement else "not closed"
            return f"{undone}, as it is incomplete. {result.refusal} Wait, or use --force."


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.argument("month", type=MONTH, metavar="YYYY-MM")
@click.option(
    "--number",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="Print the month's Nth statement, which a later one may have replaced.",
)
def statement(conf: Path, contract: str, month: str, number: int | None) -> None:
    """Print a month's latest statement, as it was signed."""
    with (
        opened(conf) as service,
        service.trail.action(Kind.EXPORT, local_user(contract), file="statement", month=month),
        service.database.reading() as connection,
    ):
        contracts.require_contract(connection, contract)
        found = statements.find_statement(connection, contract, month, number)
        if found is None:
            which = f"statement {number}" if number else "statement"
            raise MeterdError(
                f"{contract} has no {which} for {month}; see: meterd receiver month-end {month}"
            )
    click.echo(found.text)


@click.command()
@conf_option
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def import_statements(conf: Path, file: Path) -> None:
    """Put back statements that were lost when the database was restored from a backup.

    FILE has one signed statement on each line, as a licensee's statements.txt does. Those that
    are here already are left as they are. The exit code is 1 if any is refused.
    """
    with storage_errors(f"read {file}"):
        texts = [row.strip() for row in file.read_text("utf-8-sig", "replace").split("\n")]
    with opened(conf) as service:
        genuine, refused = {}, 0
        for number, text in enumerate(texts, 1):
            try:
                if text:
                    genuine[text] = Statement.read(text, service.identity.signing.public)
            except FormatError as error:
                refused += 1
                if refused <= _MAX_REMARKS:
                    click.echo(f"{file}:{number}: {error}", err=True)
        if not genuine:
            raise MeterdError(f"{file} holds no statement that this receiver signed")
        for text, one in sorted(genuine.items(), key=lambda pair: pair[1].number):
            name = f"{one.contract}, {one.month}, statement {one.number}"
            try:
                is_new = restore_statement(service, text, one, local_user())
            except NotRestored as error:
                refused += 1
                click.echo(f"{name}: not imported. {error}", err=True)
            else:
                click.echo(f"{name}: {'imported' if is_new else 'here already'}.")
    if refused:
        raise MeterdError(f"could not import {counted(refused, 'line')} of {file}")
