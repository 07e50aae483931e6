"""The vendor's latest statement, compared with this site's own lines for `meterd status`.

The comparison reads a month of history. So an agreement is remembered in the audit folder, until
the statement or one of the files that were compared has changed.
"""

import contextlib
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from meterd.auditlog.folder import lines_and_records
from meterd.auditlog.history import History
from meterd.auditlog.index import month_offset
from meterd.auditlog.statements import read_statements
from meterd.base.atomic_io import storage_errors
from meterd.base.text import counted
from meterd.errors import FormatError
from meterd.formats.coverage import LineOrRecord
from meterd.formats.messages import holds
from meterd.formats.statement import Statement
from meterd.sidecar.site import Site
from meterd.usage.calendar import month_of
from meterd.usage.statements import disagreement

_LONGEST_RECORD_SECONDS = 32 * 86400


@dataclass(frozen=True)
class LastStatement:
    """The statement of the latest month, and how it contradicts this site's history, if it does.

    Behind a relay the site lacks the vendor's key, so `is_verified` is false there. `is_compared`
    is false if `retention` has deleted some of the lines.
    """

    statement: Statement
    is_verified: bool
    is_compared: bool
    disagreement: str | None


def last_statement(site: Site) -> tuple[LastStatement | None, list[str]]:
    """Also returns a warning if any lines of the file could not be read."""
    parsed, faults = {}, []
    for number, text in enumerate(read_statements(site.folder), 1):
        try:
            parsed[text] = Statement.parse(text)
        except FormatError as error:
            faults.append(f"{site.folder.statements}:{number} is {error}")
    if faults:
        fix = "meterd sync fetches any statement that is missing, so a damaged line can be removed"
        faults = [f"{faults[0]} ({counted(len(faults), 'such line')} in all); {fix}"]
    ours = [text for text, statement in parsed.items() if statement.contract == site.contract]
    if not ours:
        return None, faults
    text = max(reversed(ours), key=lambda text: (parsed[text].month, parsed[text].number))
    statement, pruned = parsed[text], History(site.folder).pruned()
    is_whole = not any(
        cover.stream in pruned and cover.counters - pruned[cover.stream] != cover.counters
        for cover in statement.covers
    )
    found = _compare(site, statement, text) if is_whole else None
    return LastStatement(statement, _is_signed_by_receiver(site, text), is_whole, found), faults


def _is_signed_by_receiver(site: Site, text: str) -> bool:
    with contextlib.suppress(FormatError):
        return bool(site.receiver_keys and Statement.read(text, site.receiver_keys.signing))
    return False


def _compare(site: Site, statement: Statement, text: str) -> str | None:
    folder = site.folder
    with storage_errors(f"read {folder.path}"):
        logs = (folder.audit, folder.coverage)
        versions = [_version(path) for log in logs for path in (log.pending, log.history)]
        compared = hashlib.sha256(f"{text} {versions}".encode()).hexdigest()
        if folder.read_state("statement", lambda fields: fields["agreed"]) == compared:
            return None
        found = disagreement(statement, _own_items(site, statement))
    if found is None:
        with contextlib.suppress(OSError), folder.lock("progress", wait=False):
            folder.write_state("statement", {"agreed": compared})
    return found


def _version(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_ctime_ns) if path.exists() else None


def _own_items(site: Site, statement: Statement) -> Iterator[LineOrRecord]:
    """Pending ones too, as the loader page leaves them so.

    Those are read first, so that a line which an upload moves meanwhile is not missed.
    """
    folder, terms, covered = site.folder, statement.terms, statement.covered
    first_month = month_of(max(terms.start - _LONGEST_RECORD_SECONDS, 0))
    for log in (folder.audit, folder.coverage):
        offset = month_offset(folder, first_month, log)
        for path, start in ((log.pending, 0), (log.history, offset)):
            for item in lines_and_records(folder.lines(path, start)):
                if holds(covered, item) and item.signer(site.keys.public):
                    yield item
