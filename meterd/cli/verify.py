"""`meterd verify`."""

import json
import sys
from pathlib import Path

import click

from meterd.cli.auditfiles import (
    audit_file_arguments,
    describe_summary,
    open_audit_files,
    read_keyring,
)
from meterd.usage.read.summary import FileCounts, ReadSummary
from meterd.usage.read.verify import count_lines, on_every_core


@click.command()
@audit_file_arguments
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def verify(
    keys: tuple[Path, ...], contract: str | None, files: tuple[Path, ...], as_json: bool
) -> None:
    """Check the signature of every line in audit logs and coverage logs.

    FILE is a folder, a text, gzip, zip or tar file, or - for standard input. Each invalid line is
    listed on standard error. The exit code is 1 if a line is invalid, if a file cannot be read, or
    if nothing is valid.
    """
    keyring = read_keyring(keys, contract)
    with open_audit_files(files) as (blocks, summary):
        count_lines(blocks, keyring, summary, on_every_core)
    click.echo(json.dumps(_document(summary), indent=2) if as_json else describe_summary(summary))
    total = summary.total
    if total.invalid or summary.unreadable or not (total.valid or total.records):
        sys.exit(1)


def _document(summary: ReadSummary) -> dict[str, object]:
    return {
        **_counts(summary.total),
        "files": [{"file": file, **_counts(counts)} for file, counts in summary.files.items()],
        "discarded": [discard._asdict() for discard in summary.discards],
        "unlisted": summary.unlisted,
        "unreadable": [file._asdict() for file in summary.unreadable],
    }


def _counts(counts: FileCounts) -> dict[str, object]:
    return {
        "valid": counts.valid,
        "invalid": counts.invalid,
        "duplicate": counts.duplicate,
        "records": counts.records,
        "reasons": dict(counts.discarded),
    }
