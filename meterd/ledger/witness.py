"""The witness file: what verification remembers outside the database.

A database that is restored to an earlier state is consistent in itself. So the file keeps a
checkpoint of each chain, which the next verification must find again. It also holds the faults that
an administrator has accepted, so that an old fault does not hide a new one.
"""

import json
import threading
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path

from meterd.base.atomic_io import Disk, storage_errors
from meterd.errors import StorageError
from meterd.ledger.context import Ledger
from meterd.ledger.verify import Cause, ChainReport, Checkpoint, Fault, verify_all

_VERSION = 1


@dataclass(frozen=True)
class Verification:
    """A report for each chain. They are valid even if the witness file had a `problem`."""

    reports: list[ChainReport]
    problem: str | None


@dataclass(frozen=True)
class _Witness:
    """The content of the witness file: each chain's checkpoint, and the accepted faults."""

    marks: dict[str, Checkpoint] = field(default_factory=dict)
    accepted: set[tuple[str, Fault]] = field(default_factory=set)


def verify_ledger(
    ledger: Ledger, witness: Path, *, accept: bool = False, stop: threading.Event | None = None
) -> Verification:
    """Blocks. With `accept`, the faults that it finds raise no alarm from now on."""
    try:
        memory = _read(witness)
    except StorageError as error:
        return Verification(verify_all(ledger, {}, stop), str(error))
    reports = verify_all(ledger, memory.marks, stop)
    try:
        with storage_errors(f"write {witness}"), Disk().lock(Path(f"{witness}.lock")):
            updated = _updated(_read(witness), reports, accept)
            _write(witness, updated)
        memory, problem = updated, None
    except StorageError as error:
        problem = str(error)
    return Verification([_with_accepted_apart(report, memory) for report in reports], problem)


def _updated(memory: _Witness, reports: list[ChainReport], accept: bool) -> _Witness:
    for report in reports:
        if accept:
            memory.accepted.update((report.chain, fault) for fault in report.faults)
        # The old mark is the only evidence of a rollback, so it stays until that is accepted.
        if all(
            f.cause is not Cause.ROLLED_BACK for f in _with_accepted_apart(report, memory).faults
        ):
            memory.marks[report.chain] = report.end
    return memory


def _with_accepted_apart(report: ChainReport, memory: _Witness) -> ChainReport:
    return replace(
        report,
        faults=[fault for fault in report.faults if (report.chain, fault) not in memory.accepted],
        accepted=[fault for fault in report.faults if (report.chain, fault) in memory.accepted],
    )


def _read(path: Path) -> _Witness:
    with storage_errors(f"read {path}"):
        if not path.exists():
            return _Witness()
        data = path.read_bytes()
    try:
        stored = json.loads(data)
        if stored["version"] != _VERSION:
            raise StorageError(f"{path} is from a later meterd; upgrade")
        return _Witness(
            {
                chain: Checkpoint(int(at), str(digest))
                for chain, (at, digest) in stored["marks"].items()
            },
            {(chain, Fault(Cause[cause], *rest)) for chain, cause, *rest in stored["accepted"]},
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        raise StorageError(f"{path} is damaged; restore it, or remove it to begin anew") from None


def _write(path: Path, memory: _Witness) -> None:
    stored = {
        "version": _VERSION,
        "marks": {chain: astuple(mark) for chain, mark in memory.marks.items()},
        "accepted": sorted((c, f.cause.name, f.first, f.last, f.entry) for c, f in memory.accepted),
    }
    Disk().replace(path, json.dumps(stored).encode() + b"\n")
