"""`meterd verify`"""

import json
import sys
from pathlib import Path

import click

from meterd.cli.auditfiles import audit_file_arguments, read_keyring, reading, summary
from meterd.usage.read.summary import FileCounts, ReadSummary
from meterd.usage.read.verify import count_lines, on_every_core


@click.command()
@audit_file_arguments
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def verify(
    keys: tuple[Path, ...], contract: str | None, files: tuple[Path, ...], as_json: bool
) -> None:
    """Check the signature of every line in audit logs.

    FILE is text, gzip, zip or tar, or - for standard input. Each line that does not count is named
    on stderr. Exits 1 if a line is invalid, a file cannot be read, or no line is valid.
    """
    keyring = read_keyring(keys, contract)
    with reading(files) as (blocks, account):
        count_lines(blocks, keyring, account, on_every_core)
    click.echo(json.dumps(_document(account), indent=2) if as_json else summary(account))
    total = account.total
    if total.invalid or account.unreadable or not total.valid:
        sys.exit(1)


def _document(account: ReadSummary) -> dict[str, object]:
    return {
        **_counts(account.total),
        "files": [{"file": file, **_counts(counts)} for file, counts in account.files.items()],
        "discarded": [discard._asdict() for discard in account.discards],
        "unlisted": account.unlisted,
        "unreadable": [file._asdict() for file in account.unreadable],
    }


def _counts(counts: FileCounts) -> dict[str, object]:
    return {
        "valid": counts.valid,
        "invalid": counts.invalid,
        "duplicate": counts.duplicate,
        "reasons": dict(counts.discarded),
    }
