"""Opens gzip, zip and tar files, one inside another, within limits.

A file's content decides its type, not its name. An archive is unpacked twice: first only to measure
it, so that one past a limit is refused before any line is used, and then to read it. Damage is
reported, and whatever can still be read is kept. An inner archive goes to a temporary file that has
no name, and nothing else is written.
"""

import io
import shutil
import struct
import tarfile
import tempfile
import zipfile
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import IO, NamedTuple, cast

from meterd.base.atomic_io import storage_errors
from meterd.base.text import marked_encoding, printable
from meterd.errors import FormatError
from meterd.usage.read.decoding import max_line_count, whole_rows

CHUNK_BYTES = 1 << 18

_MAX_INDEX_BYTES = 4 << 20
_ZIP = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")
# What macOS adds to an archive unasked: AppleDouble and .DS_Store files.
_FINDER = (b"\x00\x05\x16\x07", b"\x00\x00\x00\x01Bud1")
_UNSUPPORTED = {
    b"7z\xbc\xaf\x27\x1c": "a 7z archive",
    b"Rar!\x1a\x07": "a RAR archive",
    b"\xfd7zXZ\x00": "an xz file",
    b"\x28\xb5\x2f\xfd": "a Zstandard file",
    b"BZh91AY&SY": "a bzip2 file",
    b"%PDF-": "a PDF document",
}
# The standard library reports a damaged archive in all of these ways.
_DAMAGE = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    struct.error,
    EOFError,
    IndexError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


@dataclass(frozen=True)
class Limits:
    """The limits on one file as it was given, with all that is packed in it."""

    unpacked_bytes: int = 1 << 30
    unpacked_lines: int = 5_000_000
    depth: int = 8
    members: int = 10_000


class LimitError(FormatError):
    """The refusal of a file that exceeds one of the `Limits`."""

    def __init__(self, excess: str) -> None:
        super().__init__(f"refused, as it {excess}; unpack it, or split it into smaller archives")


class Leaf(NamedTuple):
    """A file that is no archive. Use up `chunks` before asking for the next one."""

    name: str
    chunks: Iterator[bytes]


_Members = Iterator[tuple[str, Iterator[bytes]]]


def unpack(
    file: IO[bytes], name: str, limits: Limits, unreadable: Callable[[str, str], None]
) -> Iterator[Leaf]:
    """Raises LimitError before the first leaf. Tells `unreadable` the name and cause of damage."""
    start = file.tell()
    if archive_kind(file.read(CHUNK_BYTES), name):
        # Inflating costs far less than checking lines, so a dry run makes every refusal quick.
        file.seek(start)
        lines = 0
        for leaf in _Unpacker(limits, lambda name, cause: None).leaves(file, name):
            for rows in whole_rows(leaf.chunks):
                lines += max_line_count(rows)
                if lines > limits.unpacked_lines:
                    raise LimitError(f"unpacks to more than {limits.unpacked_lines:,} lines")
    file.seek(start)
    yield from _Unpacker(limits, unreadable).leaves(file, name)


def is_plain_text(head: bytes, name: str) -> bool:
    """Whether a file that starts so is text as it stands, and not in UTF-16 or UTF-32."""
    is_packed = archive_kind(head, name) or head.startswith(tuple(_UNSUPPORTED))
    return not is_packed and marked_encoding(head) in (None, "utf-8")


def archive_kind(head: bytes, name: str) -> str | None:
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    if head.startswith(_ZIP):
        return "zip"
    if head[257:263] in (b"ustar\0", b"ustar "):
        return "tar"
    if name.lower().endswith(".zip") and b"\0" in head and not marked_encoding(head):
        return "zip"  # Its beginning is damaged, or is a program that extracts it.
    return None


class _BoundedReader:
    """A file that refuses large reads. zipfile reads an index in one piece, whatever its size."""

    def __init__(self, file: IO[bytes], members: int) -> None:
        self._file = file
        self._members = members
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size if 0 <= size <= _MAX_INDEX_BYTES else _MAX_INDEX_BYTES + 1)
        if len(data) > _MAX_INDEX_BYTES:
            raise LimitError(f"has an index too large for {self._members:,} members")
        return data


class _Unpacker:
    """One pass through a file and the archives in it, which counts what it unpacks."""

    def __init__(self, limits: Limits, unreadable: Callable[[str, str], None]) -> None:
        self._limits = limits
        self._unreadable = unreadable
        self._bytes = 0
        self._members = 0

    def leaves(self, file: IO[bytes], name: str) -> Iterator[Leaf]:
        return self._visit(iter(partial(file.read, CHUNK_BYTES), b""), name, 0, file)

    def _visit(
        self, chunks: Iterator[bytes], name: str, depth: int, whole: IO[bytes] | None = None
    ) -> Iterator[Leaf]:
        head = next(chunks, b"")
        chunks = chain([head], chunks)
        kind = archive_kind(head, name)
        if kind is None:
            if unsupported := next(
                (v for k, v in _UNSUPPORTED.items() if head.startswith(k)), None
            ):
                self._unreadable(name, f"is {unsupported}; send the audit log as text, gzip or zip")
            elif not (depth and head.startswith(_FINDER)):
                yield Leaf(name, chunks)
            return
        if depth == self._limits.depth:
            raise LimitError(f"has archives nested more than {depth} deep")
        if whole is not None:
            whole.seek(-len(head), io.SEEK_CUR)
            yield from self._archive(kind, whole, name, depth + 1)
            return
        with tempfile.SpooledTemporaryFile(1 << 20) as copy:
            with storage_errors(f"unpack {name} to a temporary file"):
                for chunk in chunks:
                    copy.write(chunk)
                copy.seek(0)
            yield from self._archive(kind, copy, name, depth + 1)

    def _archive(self, kind: str, file: IO[bytes], name: str, depth: int) -> Iterator[Leaf]:
        members = {"gzip": self._gzip, "zip": self._zip, "tar": self._tar}[kind]
        try:
            for member, pieces in members(file, name):
                yield from self._visit(self._chunks(pieces, member, kind), member, depth)
        except _DAMAGE:
            self._damaged(name, kind)

    def _gzip(self, file: IO[bytes], name: str) -> _Members:
        yield name, self._gunzip(file)

    def _gunzip(self, file: IO[bytes]) -> Iterator[bytes]:
        """GzipFile can be kept busy for minutes by padding, long names or empty members."""
        data = b""
        while data := data or file.read(CHUNK_BYTES):
            if not (data := data.lstrip(b"\0")):
                continue
            self._count(members=1)
            member = zlib.decompressobj(zlib.MAX_WBITS | 16)
            while not member.eof:
                data = data or file.read(CHUNK_BYTES)
                before = member.copy()
                try:
                    piece = member.decompress(data, CHUNK_BYTES)
                except zlib.error:
                    yield _before_damage(before, data)
                    raise
                if not (data or piece or member.eof):
                    raise EOFError
                yield piece
                data = member.unused_data if member.eof else member.unconsumed_tail

    def _zip(self, file: IO[bytes], name: str) -> _Members:
        with zipfile.ZipFile(
            cast(IO[bytes], _BoundedReader(file, self._limits.members))
        ) as archive:
            entries = archive.infolist()
            self._count(members=len(entries))
            self._expect(sum(entry.file_size for entry in entries))
            if sum(entry.compress_size for entry in entries) > file.seek(0, io.SEEK_END):
                raise zipfile.BadZipFile  # Members that overlap could be inflated for hours.
            for entry in entries:
                member = _inside(name, entry.filename)
                if entry.filename.endswith("/") and not entry.file_size:
                    continue
                if entry.flag_bits & 1:
                    self._unreadable(member, "is in an encrypted zip; zip it without a password")
                elif entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    # zipfile inflates the other methods with no bound on memory.
                    self._unreadable(member, "is zipped by an unusual method; zip it with Deflate")
                else:
                    yield member, _unzip(archive, entry)

    def _tar(self, file: IO[bytes], name: str) -> _Members:
        """Skips extended headers, which hold only long names here, and can hang TarFile."""
        while (header := file.read(tarfile.BLOCKSIZE)) != bytes(tarfile.BLOCKSIZE):
            entry = tarfile.TarInfo.frombuf(header, "utf-8", "replace")
            if entry.size < 0:
                raise ValueError
            self._count(members=1)
            self._expect(entry.size)
            following = file.tell() + entry.size + -entry.size % tarfile.BLOCKSIZE
            if entry.isfile():
                yield _inside(name, entry.name), _next_bytes(file, entry.size)
            file.seek(following)

    def _chunks(self, pieces: Iterator[bytes], name: str, kind: str) -> Iterator[bytes]:
        """Whole chunks, and at last whatever came before the end or the damage."""
        chunk = b""
        try:
            for piece in pieces:
                self._count(size=len(piece))
                chunk += piece
                if len(chunk) >= CHUNK_BYTES:
                    yield chunk[:CHUNK_BYTES]
                    chunk = chunk[CHUNK_BYTES:]
        except _DAMAGE:
            self._damaged(name, kind)
        if chunk:
            yield chunk

    def _damaged(self, name: str, kind: str) -> None:
        self._unreadable(name, f"damaged or incomplete {kind} file; pack it and send it again")

    def _count(self, *, size: int = 0, members: int = 0) -> None:
        self._expect(size)
        self._bytes += size
        self._members += members
        if self._members > self._limits.members:
            raise LimitError(f"has more than {self._limits.members:,} members")

    def _expect(self, size: int) -> None:
        if self._bytes + size > self._limits.unpacked_bytes:
            raise LimitError(f"unpacks to more than {self._limits.unpacked_bytes / 2**20:,g} MiB")


def _inside(archive: str, member: str) -> str:
    """A name to show, and never to open. Escaping lengthens it, so it is cut a second time."""
    return f"{archive}/{printable(printable(member))}"


def _before_damage(member: "zlib._Decompress", data: bytes) -> bytes:
    """zlib drops the output of a call that fails, so this finds the longest one that does not."""

    def fails(size: int) -> bool:
        try:
            member.copy().decompress(data[:size], CHUNK_BYTES)
        except zlib.error:
            return True
        return False

    sound = bisect_left(range(1, len(data) + 1), True, key=fails)
    return member.decompress(data[:sound], CHUNK_BYTES)


def _unzip(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    with cast(io.BufferedIOBase, archive.open(entry)) as member:
        yield from iter(partial(member.read1, CHUNK_BYTES), b"")


def _next_bytes(file: IO[bytes], count: int) -> Iterator[bytes]:
    """Stops early in a file that is cut short, which the lack of a next header then reveals."""
    while count and (piece := file.read(min(count, CHUNK_BYTES))):
        count -= len(piece)
        yield piece


def seekable_copy(file: IO[bytes]) -> IO[bytes]:
    """What is left in a pipe, as a temporary file."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy
