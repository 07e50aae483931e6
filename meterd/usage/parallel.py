"""Spreads blocks over processes, because checking a signature holds the interpreter's lock."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

from meterd.usage.reading import Block

T = TypeVar("T")

# Less than this is checked in about the time that it takes to start a process.
_WORTH_PROCESSES = 6 << 20
# Each costs memory, and one reader cannot feed many more.
_MOST_WORKERS = 4


def on_every_core(work: Callable[[Block], T], blocks: Iterable[Block]) -> Iterator[T]:
    """Like `map`. It starts processes only for a large input, and does without if it cannot."""
    blocks = iter(blocks)
    waiting: deque[Block] = deque()
    size = 0
    while size < _WORTH_PROCESSES and (block := next(blocks, None)):
        waiting.append(block)
        size += len(block.rows)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if size >= _WORTH_PROCESSES and cores and cores > 1:
        yield from _in_processes(work, waiting, blocks, min(cores, _MOST_WORKERS))
    yield from map(work, chain(waiting, blocks))


def _in_processes(
    work: Callable[[Block], T], waiting: deque[Block], blocks: Iterator[Block], workers: int
) -> Iterator[T]:
    """A block stays in `waiting` until its result is out, so a lost worker loses no lines."""
    from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
    from multiprocessing import get_context

    try:
        pool = ProcessPoolExecutor(workers, get_context("spawn"), _serve_parent_only)
    except (NotImplementedError, OSError):
        return  # There are no semaphores, as in a container without /dev/shm.
    futures: deque[Future[T]] = deque()
    try:
        while waiting:
            while len(waiting) < 3 * workers and (block := next(blocks, None)):
                waiting.append(block)
            # A new worker inherits the mask, so Ctrl-C reaches the parent alone.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                while len(futures) < min(len(waiting), 3 * workers):
                    futures.append(pool.submit(work, waiting[len(futures)]))
                result = futures.popleft().result()
            except (BrokenExecutor, OSError):
                return
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            waiting.popleft()
            yield result
    finally:
        pool.shutdown(cancel_futures=True)


def _serve_parent_only() -> None:
    """Otherwise a worker would wait for ever once its parent is killed."""
    from multiprocessing import parent_process

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
