"""File writes that survive a power cut.

`Disk` has two layers. The primitives each make one change that the kernel may still lose. The
durable operations are built from primitives alone, so that a test can replace those with a disk
that forgets whatever was not synced.
"""

import contextlib
import fcntl
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from meterd.errors import StorageError

PRIVATE = 0o600
GROUP_READABLE = 0o640
PUBLIC = 0o644

_CHUNK_BYTES = 1 << 16


class Disk:
    """The file system, with operations that are safe against a power cut."""

    # Primitives

    def size(self, path: Path) -> int | None:
        """None if there is no such file."""
        try:
            return path.stat().st_size
        except FileNotFoundError:
            return None

    def read(self, path: Path, offset: int = 0, length: int = -1) -> bytes:
        """A missing file reads as empty."""
        try:
            with path.open("rb") as file:
                file.seek(offset)
                return file.read(length)
        except FileNotFoundError:
            return b""

    def write(self, path: Path, data: bytes, mode: int) -> None:
        """Adds to the end of a file, which is created if need be."""
        with os.fdopen(open_owned(path, os.O_WRONLY | os.O_APPEND, mode), "ab") as file:
            file.write(data)

    def truncate(self, path: Path, size: int) -> None:
        os.truncate(path, size)

    def rename(self, source: Path, target: Path) -> None:
        source.replace(target)

    def unlink(self, path: Path) -> None:
        path.unlink(missing_ok=True)

    def sync(self, path: Path) -> None:
        """Makes a file's content, or a folder's names, permanent."""
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def lock(self, path: Path, *, wait: bool = True) -> Iterator[None]:
        """Excludes other threads and processes. Without `wait`, raises BlockingIOError if held."""
        descriptor = open_owned(path, os.O_RDONLY, GROUP_READABLE)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            yield
        finally:
            os.close(descriptor)

    # Built from the primitives

    def chunks(self, path: Path, offset: int = 0) -> Iterator[bytes]:
        while chunk := self.read(path, offset, _CHUNK_BYTES):
            offset += len(chunk)
            yield chunk

    def append(self, path: Path, data: bytes, mode: int = GROUP_READABLE) -> None:
        """After a crash, any first part of `data` may be there."""
        self.write(path, data, mode)
        self.sync(path)
        self.sync(path.parent)

    def replace(
        self, path: Path, data: bytes | Iterable[bytes], mode: int = GROUP_READABLE
    ) -> None:
        """After a crash, the file has all of its old content or all of the new."""
        temporary = path.with_name(f".{path.name}.new")
        self.unlink(temporary)
        try:
            self.write(temporary, b"", mode)
            for chunk in [data] if isinstance(data, bytes) else data:
                self.write(temporary, chunk, mode)
            self.sync(temporary)
            self.rename(temporary, path)
        except OSError:
            with contextlib.suppress(OSError):
                self.unlink(temporary)  # On a full disk, give the space back.
            raise
        self.sync(path.parent)

    def remove(self, path: Path) -> None:
        self.unlink(path)
        self.sync(path.parent)


def open_owned(path: Path, flags: int, mode: int) -> int:
    """Opens a file, creating it if need be.

    What root creates goes to the folder's owner: otherwise one `sudo meterd upload` would leave
    files that the service's own user cannot write. Root follows no link that this user planted.
    """
    folder = path.parent.stat()
    on_behalf = os.geteuid() == 0 and folder.st_uid != 0
    try:
        descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        return os.open(path, flags | (os.O_NOFOLLOW if on_behalf else 0))
    if on_behalf:
        os.fchown(descriptor, folder.st_uid, folder.st_gid)
    return descriptor


def file_identity(path: Path) -> tuple[int, int] | None:
    """Tells a file that is held open from a later one of its name. None if there is no file."""
    try:
        found = path.stat()
    except FileNotFoundError:
        return None
    return found.st_dev, found.st_ino


def make_folder(path: Path) -> None:
    """Creates a folder, and its parents, closed to others and owned as `open_owned` would."""
    if path.is_dir():
        return
    make_folder(path.parent)
    path.mkdir(mode=0o750, exist_ok=True)
    parent = path.parent.stat()
    if os.geteuid() == 0 and parent.st_uid != 0:
        os.chown(path, parent.st_uid, parent.st_gid, follow_symlinks=False)
    Disk().sync(path.parent)


@contextlib.contextmanager
def storage_errors(doing: str) -> Iterator[None]:
    """Wraps OSError, as in `with storage_errors(f"write {path}")`."""
    try:
        yield
    except OSError as error:
        where = f" ({error.filename})" if str(error.filename or "") not in doing else ""
        raise StorageError(f"cannot {doing}: {error.strerror or error}{where}") from error
