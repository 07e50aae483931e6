"""A disk in memory that forgets, at a power cut, whatever nobody synced."""

import contextlib
import errno
import os
import random

from meterd.base.atomic_io import Disk


class Died(BaseException):
    """The process is gone. Nothing that it tries while unwinding reaches the disk."""


class _File:
    def __init__(self):
        self.versions = [b""]  # The first is permanent, and the last is what a reader sees.


class ForgetfulDisk(Disk):
    """`faults` maps the number of a change to what happens instead of it:

    cut     the power fails, and all that was not synced is lost
    tear    the power fails, and a random part of that is kept
    kill    the process dies in mid-write; the kernel keeps what it has, still unsynced
    full    this and the next few writes find the disk full
    """

    def __init__(self, seed=0, faults=()):
        self.faults = dict(faults)
        self.changes = 0
        self.death = None
        self._random = random.Random(seed)
        self._names, self._permanent_names, self._name_changes = {}, {}, []
        self._locks = set()
        self._full_for = 0

    def restart(self):
        if self.death in ("cut", "tear"):
            self._lose(everything=self.death == "cut")
        self.death, self._locks = None, set()

    def heal(self):
        self.faults, self._full_for = {}, 0

    def die(self, how):
        self.death = how
        raise Died

    # Files are known by the text of their paths, which is far quicker to hash than a `Path`.

    def size(self, path):
        file = self._names.get(str(path))
        return file and len(file.versions[-1])

    def read(self, path, offset=0, length=-1):
        file = self._names.get(str(path))
        data = file.versions[-1] if file else b""
        return data[offset:] if length < 0 else data[offset : offset + length]

    def write(self, path, data, mode):
        fault, name = self._change(interrupts=True), str(path)
        if name not in self._names:
            self._name(name, {name: _File()})
        if fault or (data and self._full_for):
            data = data[: self._random.randrange(len(data) + 1)]
        versions = self._names[name].versions
        versions.append(versions[-1] + data)
        if fault:
            self.die(fault)
        if self._full_for:
            self._full_for -= 1
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def truncate(self, path, size):
        self._change()
        self._names[str(path)].versions.append(self.read(path)[:size])

    def rename(self, source, target):
        self._change()
        self._name(str(target), {str(source): None, str(target): self._names[str(source)]})

    def unlink(self, path):
        if (name := str(path)) in self._names:
            self._change()
            self._name(name, {name: None})

    def sync(self, path):
        self._change()
        if (name := str(path)) in self._names:
            del self._names[name].versions[:-1]
            return
        for folder, change in self._name_changes:
            if folder == name:
                _apply(self._permanent_names, change)
        self._name_changes = [item for item in self._name_changes if item[0] != name]

    @contextlib.contextmanager
    def lock(self, path, *, wait=True):
        if path in self._locks:
            assert not wait, f"deadlock on {path.name}"
            raise BlockingIOError
        locks = self._locks
        locks.add(path)
        try:
            yield
        finally:
            locks.remove(path)

    def _change(self, interrupts=False):
        if self.death:
            raise Died
        fault = self.faults.pop(self.changes, None)
        self.changes += 1
        if fault == "full":
            self._full_for, fault = self._random.randint(1, 4), None
        if fault and not interrupts:
            self.die(fault)
        return fault

    def _name(self, name, change):
        _apply(self._names, change)
        self._name_changes.append((name.rpartition("/")[0], change))

    def _lose(self, everything):
        for _, change in self._name_changes:
            if not everything and self._random.random() < 0.5:
                _apply(self._permanent_names, change)
        self._names, self._name_changes = dict(self._permanent_names), []
        for file in self._names.values():
            file.versions = [file.versions[0] if everything else self._torn(file.versions)]

    def _torn(self, versions):
        """A write may have reached the disk in part, or as a length with zeros behind it."""
        at = self._random.randrange(len(versions))
        before, after = versions[max(at - 1, 0)], versions[at]
        if len(after) <= len(before) or self._random.random() < 0.4:
            return after
        kept = after[: self._random.randint(len(before), len(after))]
        return kept.ljust(len(after), b"\0") if self._random.random() < 0.5 else kept


def _apply(names, change):
    for path, file in change.items():
        if file is None:
            names.pop(path, None)
        else:
            names[path] = file
