"""A folder and programs that last for one benchmark, and the CPU time of a program."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tests.support.programs import Program, Programs


@contextlib.contextmanager
def workbench() -> Iterator[tuple[Programs, Path]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Programs(Path(folder))) as ours,
    ):
        yield ours, Path(folder)


def cpu_seconds(program: Program) -> float:
    """Of its present threads, to the nanosecond rather than the clock tick."""
    tasks = Path(f"/proc/{program.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9
