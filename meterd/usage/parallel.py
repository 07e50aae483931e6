"""Spreads blocks over processes, because checking a signature holds the interpreter's lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from itertools import chain
from typing import TypeVar

from meterd.base.workers import cores, worker_pool
from meterd.usage.reading import Block

T = TypeVar("T")

# Less than this is checked in about the time that it takes to start a process.
_WORTH_PROCESSES = 6 << 20
# Each costs memory, and one reader cannot feed many more.
_MOST_WORKERS = 4
_BLOCKS_IN_FLIGHT = 3 * _MOST_WORKERS


def on_every_core(work: Callable[[Block], T], blocks: Iterable[Block]) -> Iterator[T]:
    """Like `map`. It starts processes only for a large input, and does without if it cannot."""
    blocks = iter(blocks)
    waiting: deque[Block] = deque()
    size = 0
    while size < _WORTH_PROCESSES and (block := next(blocks, None)):
        waiting.append(block)
        size += len(block.rows)
    if size >= _WORTH_PROCESSES and cores() > 1:
        yield from _in_processes(work, waiting, blocks)
    yield from map(work, chain(waiting, blocks))


def _in_processes(
    work: Callable[[Block], T], waiting: deque[Block], blocks: Iterator[Block]
) -> Iterator[T]:
    """A block stays in `waiting` until its result is out, so a lost worker loses no lines."""
    try:
        pool = worker_pool(_MOST_WORKERS)
    except (NotImplementedError, OSError):
        return  # There are no semaphores, as in a container without /dev/shm.
    futures: deque[Future[T]] = deque()
    try:
        while waiting:
            while len(waiting) < _BLOCKS_IN_FLIGHT and (block := next(blocks, None)):
                waiting.append(block)
            try:
                while len(futures) < min(len(waiting), _BLOCKS_IN_FLIGHT):
                    futures.append(pool.submit(work, waiting[len(futures)]))
                result = futures.popleft().result()
            except (BrokenExecutor, OSError):
                return
            waiting.popleft()
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
