"""What verification remembers outside the database.

A database that is put back to an earlier state, heads and all, is consistent in itself. Only
somebody who saw it longer can tell. The file also holds the faults that an administrator has
accepted, so that an old one does not drown out the next.
"""

import json
import threading
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path

from meterd.base.atomic_io import Disk, storage_errors
from meterd.errors import StorageError
from meterd.receiver.ledger.verify import Cause, Fault, Mark, Report, verify_all
from meterd.receiver.service import Service

_VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """`problem` is why the witness file could not be used. The reports hold all the same."""

    reports: list[Report]
    problem: str | None


@dataclass(frozen=True)
class _Memory:
    marks: dict[str, Mark] = field(default_factory=dict)
    accepted: set[tuple[str, Fault]] = field(default_factory=set)


def verify_ledger(
    service: Service, witness: Path, *, accept: bool = False, stop: threading.Event | None = None
) -> Outcome:
    """Blocks. With `accept`, the faults that it finds raise no alarm from now on."""
    try:
        memory = _read(witness)
    except StorageError as error:
        return Outcome(verify_all(service, {}, stop), str(error))
    reports = verify_all(service, memory.marks, stop)
    try:
        with storage_errors(f"write {witness}"), Disk().lock(Path(f"{witness}.lock")):
            updated = _updated(_read(witness), reports, accept)
            _write(witness, updated)
        memory, problem = updated, None
    except StorageError as error:
        problem = str(error)
    return Outcome([_sorted_out(report, memory) for report in reports], problem)


def _updated(memory: _Memory, reports: list[Report], accept: bool) -> _Memory:
    for report in reports:
        if accept:
            memory.accepted.update((report.chain, fault) for fault in report.faults)
        # The old mark is the only evidence of a rollback, so it stays until that is accepted.
        if all(f.cause is not Cause.ROLLED_BACK for f in _sorted_out(report, memory).faults):
            memory.marks[report.chain] = report.end
    return memory


def _sorted_out(report: Report, memory: _Memory) -> Report:
    return replace(
        report,
        faults=[fault for fault in report.faults if (report.chain, fault) not in memory.accepted],
        accepted=[fault for fault in report.faults if (report.chain, fault) in memory.accepted],
    )


def _read(path: Path) -> _Memory:
    with storage_errors(f"read {path}"):
        if not path.exists():
            return _Memory()
        data = path.read_bytes()
    try:
        stored = json.loads(data)
        if stored["version"] != _VERSION:
            raise StorageError(f"{path} is from a later meterd; upgrade")
        return _Memory(
            {chain: Mark(int(at), str(digest)) for chain, (at, digest) in stored["marks"].items()},
            {(chain, Fault(Cause[cause], *rest)) for chain, cause, *rest in stored["accepted"]},
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        raise StorageError(f"{path} is damaged; restore it, or remove it to begin anew") from None


def _write(path: Path, memory: _Memory) -> None:
    stored = {
        "version": _VERSION,
        "marks": {chain: astuple(mark) for chain, mark in memory.marks.items()},
        "accepted": sorted((c, f.cause.name, f.first, f.last, f.entry) for c, f in memory.accepted),
    }
    Disk().replace(path, json.dumps(stored).encode() + b"\n")
