"""`meterd verify-statement`."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import click

from meterd.base.atomic_io import storage_errors
from meterd.base.text import printable
from meterd.cli.auditfiles import (
    audit_file_arguments,
    open_audit_files,
    read_keyring,
    say_what_was_left_out,
)
from meterd.config.keyfiles import read_public_keys
from meterd.errors import FormatError, MeterdError
from meterd.formats.coverage import COVERAGE, MAX_RECORD_SECONDS, LineOrRecord
from meterd.formats.keys import PublicKey
from meterd.formats.line import SESSIONS
from meterd.formats.messages import holds
from meterd.formats.statement import Statement, statement_id
from meterd.formats.terms import Void
from meterd.formats.warning import write_time
from meterd.usage.aggregate import MARGIN_SECONDS
from meterd.usage.read.verify import genuine_items, on_every_core
from meterd.usage.statements import RULES, Verdict, describe, recompute

_MAX_SHOWN = 20
_MAX_FILE_BYTES = 256 << 20


@click.command("verify-statement")
@click.argument("statement_file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--receiver-key",
    "receiver_keys",
    multiple=True,
    required=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="The vendor's receiver_public_key.txt. Repeat it if the vendor has replaced its key.",
)
@click.option("--month", metavar="YYYY-MM", help="Check only the statements of this month.")
@audit_file_arguments
def verify_statement(
    statement_file: Path,
    receiver_keys: tuple[Path, ...],
    month: str | None,
    keys: tuple[Path, ...],
    contract: str | None,
    files: tuple[Path, ...],
) -> None:
    """Check the vendor's statements, and recompute their figures from your own files.

    STATEMENT_FILE is statements.txt, or a statement that you downloaded. Each FILE is an audit
    folder, or a text, gzip, zip or tar file. Give the audit logs and coverage logs of all the
    contract's servers. The exit code is 1 unless every statement is confirmed.
    """
    keyring = read_keyring(keys, contract)

    def is_wanted(statement: Statement) -> bool:
        return month in (None, statement.month) and contract in (None, statement.contract)

    signers = [read_public_keys(path)[0] for path in receiver_keys]
    wanted, is_sound = _read_statements(statement_file, signers, is_wanted)
    if not wanted:
        which = printable(" ".join(filter(None, (contract, month))))
        which = f" for {which}" if which and is_sound else ""
        raise MeterdError(f"{statement_file} holds no genuine statement{which}")
    with open_audit_files(files) as (blocks, summary):
        items = genuine_items(blocks, keyring, summary, on_every_core)
        near = _near(items, list(wanted.values()))
    say_what_was_left_out(files, summary)

    replaced = {statement.replaces: statement.number for statement in wanted.values()}
    numbers = Counter((one.contract, one.month, one.number) for one in wanted.values())
    for index, (text, statement) in enumerate(wanted.items()):
        verdict = recompute(statement, near[index]) if statement.rules == RULES else None
        is_sound &= verdict is not None and verdict.is_confirmed
        lines = [*_describe(statement, verdict, replaced.get(statement_id(text)))]
        if numbers[statement.contract, statement.month, statement.number] > 1:
            lines.append(
                f"The vendor signed another statement with this number. This one has the id "
                f"{statement_id(text)}. Ask the vendor which of them holds."
            )
        click.echo("\n" * (index > 0) + "\n  ".join(lines))
    if not is_sound:
        sys.exit(1)


def _read_statements(
    path: Path, keys: Sequence[PublicKey], is_wanted: Callable[[Statement], bool]
) -> tuple[dict[str, Statement], bool]:
    """The wanted statements by their text, and whether all were genuine and all else readable."""
    found, is_sound = {}, True
    with storage_errors(f"read {path}"), path.open("rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise MeterdError(f"{path}: larger than 256 MiB; is it the file with the statements?")
    # A statement is ASCII, so this reads it from UTF-16 and past a byte-order mark too.
    for number, row in enumerate(data.translate(None, b"\0\xef\xbb\xbf\xfe\xff").splitlines(), 1):
        if not (text := row.decode("latin-1").strip().strip("\x1a")):
            continue
        try:
            if is_wanted(Statement.parse(text)):
                found[text] = _genuine(text, keys)
        except FormatError as error:
            if number > _MAX_SHOWN and not found:
                break  # This is some other file.
            click.echo(f"{path}:{number}: {error}", err=True)
            is_sound = False
    return found, is_sound


def _genuine(text: str, keys: Sequence[PublicKey]) -> Statement:
    for key in keys[:-1]:
        with suppress(FormatError):
            return Statement.read(text, key)
    return Statement.read(text, keys[-1])


def _near(
    items: Iterator[LineOrRecord], statements: Sequence[Statement]
) -> list[list[LineOrRecord]]:
    """For each statement, the items that it covers or that can be of its month."""
    found: list[list[LineOrRecord]] = [[] for _ in statements]
    wanted = [
        (own, one.terms.start - MAX_RECORD_SECONDS - MARGIN_SECONDS, one.terms.end, one.covered)
        for own, one in zip(found, statements, strict=True)
    ]
    for item in items:
        for own, start, end, covered in wanted:
            if start <= item.stamp < end or holds(covered, item):
                own.append(item)
    return found


def _describe(
    statement: Statement, verdict: Verdict | None, replaced_by: int | None
) -> Iterator[str]:
    terms, is_confirmed = statement.terms, verdict is not None and verdict.is_confirmed
    outcome = click.style(
        "confirmed" if is_confirmed else "NOT CONFIRMED", fg="green" if is_confirmed else "red"
    )
    yield f"{statement.contract}, {statement.month}, statement {statement.number}: {outcome}"
    yield f"The vendor signed it at {write_time(statement.issued)}."
    if replaced_by:
        yield f"Statement {replaced_by} has replaced it."
    yield f"The month is in {terms.timezone}: {write_time(terms.start)} to {write_time(terms.end)}."
    for figures in statement.figures:
        limit = (
            "" if terms.limit is None or figures.type != SESSIONS else f", limit {terms.limit:,}"
        )
        yield (
            f"{'Sessions' if figures.type == SESSIONS else 'Push devices'}: "
            f"peak {figures.peak:,} at {write_time(figures.peak_slot)}, "
            f"mean {figures.mean:,}, P95 {figures.p95:,}{limit}."
        )
    yield from (f"Warning: {warning.message}" for warning in statement.all_warnings)
    yield from (f"Closed although incomplete: {sentence}" for sentence in statement.incomplete)
    for void in statement.voids_in_month:
        yield f"Voided: {_voided(void)}. The reason is: {void.reason}"
    if verdict is None:
        yield (
            f"It was made by version {statement.rules} of the rules, and this meterd has version "
            f"{RULES}. Check it with the same meterd as the vendor's."
        )
    else:
        yield from _findings(statement, verdict)


def _voided(void: Void) -> str:
    parts = [
        void.site and f"of site {void.site}",
        void.key and f"signed by key {void.key}",
        void.start is not None and f"from {write_time(void.start)}",
        void.end is not None and f"until {write_time(void.end)}",
    ]
    return " ".join(["the lines", *(part for part in parts if part)])


def _findings(statement: Statement, verdict: Verdict) -> Iterator[str]:
    if verdict.is_confirmed:
        yield f"Every figure follows from the {describe(statement.covered)} that it covers."
    if verdict.lacking:
        yield f"Your files lack {describe(verdict.lacking)} that it covers:"
        for stream, counters in list(verdict.lacking.items())[:_MAX_SHOWN]:
            what = "coverage records" if stream.type == COVERAGE else f"lines of type {stream.type}"
            yield f"  missing {what} of instance {stream.instance}: {printable(str(counters))}"
        if (more := len(verdict.lacking) - _MAX_SHOWN) > 0:
            yield f"  and those of {more:,} more"
        yield "Give every server's audit folder and key. `meterd sync` fetches what a site lost."
    for stream in verdict.altered:
        what = "coverage records" if stream.type == COVERAGE else "lines"
        yield f"It was made from other {what} of instance {stream.instance} than yours."
    yield from (f"Differs in {difference}." for difference in verdict.differences)
    if verdict.late:
        effect = f" With them, the peak is {verdict.with_late.peak:,}." if verdict.with_late else ""
        yield f"Late, and not part of it: {describe(verdict.late)}.{effect}"
