"""Tells systemd how the service is doing. Outside systemd, it does nothing."""

import contextlib
import os
import socket
import time


def notify(*assignments: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with (
        contextlib.suppress(OSError),
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel,
    ):
        target = "\0" + address[1:] if address.startswith("@") else address
        channel.sendto("\n".join(assignments).encode(), target)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def watchdog_interval() -> float | None:
    """How often to send `WATCHDOG=1`, in seconds."""
    limit = os.environ.get("WATCHDOG_USEC", "")
    meant_for_us = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(limit) / 3e6 if limit.isdecimal() and int(limit) and meant_for_us else None
