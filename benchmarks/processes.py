"""The CPU time of a server that does its work in child processes."""

import contextlib

import psutil


def family_cpu_seconds(pid: int) -> float:
    """Of the process and its children, including those that have ended."""
    root, total = psutil.Process(pid), 0.0
    for one in (root, *root.children()):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(one.cpu_times()[:4])
    return total
