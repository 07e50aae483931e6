"""Keeps the daemon's memory at what it is using."""

import contextlib
import ctypes

_M_MMAP_THRESHOLD = -3


def give_back_large_blocks() -> None:
    """Left alone, glibc raises this threshold, and then keeps the room that a checkpoint took."""
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 1 << 17)
