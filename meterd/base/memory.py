"""Makes glibc give freed memory back to the system, which it otherwise keeps for later.

A daemon needs megabytes for a moment, to upload or to write a checkpoint, and then idles for days.
With another C library, these functions do nothing.
"""

import contextlib
import ctypes
import gc

# From glibc's malloc.h.
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def keep_heap_small() -> None:
    """Large blocks go back as soon as they are freed, and threads share one heap."""
    with contextlib.suppress(AttributeError, OSError):
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 1 << 17)
        libc.mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    gc.collect()
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
