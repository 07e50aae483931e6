"""Worker processes for checking signatures.

Each worker has a thread that waits for the parent process and then exits. So no worker is left
behind, even if the parent is killed.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def cores() -> int:
    """The number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_pool(max_workers: int = 8, *, may_fork: bool = False) -> ProcessPoolExecutor:
    """One worker for each core.

    A fork starts sooner, but shares the open files, and may deadlock if there are threads. So
    workers are spawned, unless `may_fork` is given on Linux in a process with one thread.
    """
    forks = may_fork and sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if forks else "spawn")
    return _Pool(min(cores(), max_workers), context, _exit_with_parent)


class _Pool(ProcessPoolExecutor):
    """A process pool whose workers do not receive Ctrl-C."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        # Workers start here and inherit the mask, so Ctrl-C never reaches one, even as it starts.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            with _in_a_folder_that_workers_can_enter():
                return super().submit(fn, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextlib.contextmanager
def _in_a_folder_that_workers_can_enter() -> Iterator[None]:
    """A worker enters its parent's folder by name. Under runuser, that may be root's home."""
    with contextlib.ExitStack() as stack:
        try:
            reachable = os.access(Path.cwd(), os.X_OK)
        except OSError:
            reachable = False
        if not reachable:
            with contextlib.suppress(OSError):  # If we cannot use it either, we need not return.
                here = os.open(".", os.O_PATH)
                stack.callback(os.close, here)
                stack.callback(os.fchdir, here)
            os.chdir("/")
        yield


def _exit_with_parent() -> None:
    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
