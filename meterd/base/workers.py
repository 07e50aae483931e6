"""Worker processes for checking signatures.

Each worker has a thread that waits for the parent process and then exits. So no worker is left
behind, even if the parent is killed.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def cores() -> int:
    """The number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_pool(max_workers: int = 8) -> ProcessPoolExecutor:
    """One worker for each core. They are spawned, as a fork of a threaded process may deadlock."""
    return _Pool(min(cores(), max_workers), multiprocessing.get_context("spawn"), _exit_with_parent)


class _Pool(ProcessPoolExecutor):
    """A process pool whose workers do not receive Ctrl-C."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        # Workers start here and inherit the mask, so Ctrl-C never reaches one, even as it starts.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return super().submit(fn, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _exit_with_parent() -> None:
    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
