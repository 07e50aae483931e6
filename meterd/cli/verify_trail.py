"""`meterd verify-trail`: checks a sealed audit trail, and prints what it found."""

import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from meterd.base.text import counted, printable
from meterd.cli.options import PATH
from meterd.errors import ConfigError, FormatError
from meterd.trail.sealing.chain import Anchor, find_anchors
from meterd.trail.sealing.keys import read_key
from meterd.trail.verify.findings import Finding, Findings, Place
from meterd.trail.verify.run import verify, verify_acra
from meterd.trail.verify.walk import read_batches

_EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.option(
    "--key",
    "key_files",
    multiple=True,
    required=True,
    metavar="FILE",
    type=PATH,
    help="The auditor's trail_key.hex. Repeat it if the key was replaced.",
)
@click.option("--live", is_flag=True, help="Accept a trail that is still being written.")
@click.option("--pruned", is_flag=True, help="Accept that the oldest files and lines were removed.")
@click.option(
    "--anchor",
    "anchor_sources",
    multiple=True,
    metavar="TEXT|FILE",
    help="An anchor that the receiver kept, or a file of them. The trail must contain each one.",
)
@click.option(
    "--audit-log",
    "audit_logs",
    multiple=True,
    metavar="FILE",
    type=_EXISTING_FILE,
    help="An audit log to compare with the trail. Give both the pending and the history file.",
)
@click.option("--acra", is_flag=True, help="Verify logs that Acra wrote, not meterd.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.argument("logs", nargs=-1, required=True, metavar="LOG...", type=_EXISTING_FILE)
def verify_trail(
    key_files: tuple[Path, ...],
    live: bool,
    pruned: bool,
    anchor_sources: tuple[str, ...],
    audit_logs: tuple[Path, ...],
    acra: bool,
    as_json: bool,
    logs: tuple[Path, ...],
) -> None:
    """Check that the sealed audit trail has not been changed.

    Give the files oldest first, as logs/trail*.log does. Each fault is printed on stderr, with its
    file and line. The exit code is 1 if there is a fault.
    """
    if acra and (pruned or anchor_sources or audit_logs):
        raise ConfigError("--pruned, --anchor and --audit-log are for meterd's trail, not --acra")
    keys = [read_key(path) for path in key_files]
    if acra:
        findings = verify_acra(logs, keys, live=live)
    else:
        findings = verify(
            logs,
            keys,
            live=live,
            pruned=pruned,
            anchors={anchor for source in anchor_sources for anchor in _anchors(source)},
            audit_lines=_audit_lines(audit_logs) if audit_logs else None,
        )
    for fault in findings.faults:
        click.echo(fault, err=True)
    if as_json:
        click.echo(json.dumps(_document(findings), indent=2))
    else:
        for note in findings.notes:
            click.echo(note)
        click.echo(_summary(findings, bool(anchor_sources), bool(audit_logs)))
    if findings.faults:
        sys.exit(1)


def _anchors(source: str) -> list[Anchor]:
    if found := find_anchors(source):
        return found
    try:
        for lines in read_batches(Path(source)):
            found += find_anchors(b"\n".join(lines).decode("latin-1"))
    except FormatError as error:
        raise ConfigError(f'--anchor "{printable(source)}" is no anchor, and {error}') from None
    if not found:
        raise ConfigError(
            f"{printable(source)} holds no anchor; ask the vendor for: meterd receiver anchors"
        )
    return found


def _audit_lines(paths: Sequence[Path]) -> Iterator[tuple[Place, str]]:
    from meterd.usage.read.blocks import read_candidates
    from meterd.usage.read.summary import ReadSummary

    summary = ReadSummary()
    for path in paths:
        for file, number, text in read_candidates(path, str(path), summary):
            yield Place(file, number), text
    for unreadable in summary.unreadable:
        raise FormatError(str(unreadable))


def _summary(findings: Findings, anchors: bool, audit_logs: bool) -> str:
    parts = [f"{counted(findings.records, 'record')} in {counted(findings.chains, 'chain')}"]
    if findings.interrupted:
        parts.append(f"{findings.interrupted:,} interrupted")
    if findings.unsealed:
        parts.append(f"{counted(findings.unsealed, 'line')} not sealed")
    if anchors:
        parts.append(f"{counted(findings.anchors, 'anchor')} met")
    if audit_logs:
        parts.append(f"{counted(findings.audit_lines, 'audit line')} proven")
    if findings.unlisted_notes:
        parts.append(f"{counted(findings.unlisted_notes, 'more note')} not listed")
    if faults := len(findings.faults) + findings.unlisted_faults:
        return f"FAILED, with {counted(faults, 'fault')}. Checked: {', '.join(parts)}"
    return f"Verified: {', '.join(parts)}"


def _document(findings: Findings) -> dict[str, object]:
    return {
        "verified": not findings.faults,
        **vars(findings),
        "faults": list(map(_entry, findings.faults)),
        "notes": list(map(_entry, findings.notes)),
    }


def _entry(finding: Finding) -> dict[str, object]:
    file, line = finding.place or (None, None)
    return {"file": file, "line": line, "text": finding.text}
