"""Reads a sealed file's lines, also after it was compressed or saved anew on its way."""

import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from meterd.base.text import marked_encoding
from meterd.errors import FormatError

LONGEST_LINE = 16 << 20
"""Ours are far shorter, but Acra sets no bound."""

_CHUNK = 1 << 18
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"PK\x03\x04", b"\xfd7zXZ\x00", b"\x28\xb5\x2f\xfd", b"BZh")


def read_batches(path: Path) -> Iterator[list[bytes]]:
    """Every line, without its ending. Raises FormatError with the rest of a sentence."""
    try:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            if file.peek(2).startswith(_GZIP):
                file = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=file)))
            yield from _batches(file)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise FormatError("the gzip file is damaged or cut short") from None
    except OSError as error:
        raise FormatError(f"cannot read the file: {error.strerror or error}") from None


def tidy(line: bytes) -> bytes:
    """Without what an editor may put around a line: a byte-order mark, blanks, and Ctrl-Z."""
    return line.removeprefix(b"\xef\xbb\xbf").strip(b" \t\x1a")


def _batches(file: io.BufferedReader) -> Iterator[list[bytes]]:
    head = file.peek(6)
    if head.startswith(_ARCHIVES):
        raise FormatError("the file is an archive; unpack it, as only gzip is read directly")
    encoding = marked_encoding(head) or "utf-8"
    # Latin-1 leaves every byte as it is, and we still get all kinds of line ending.
    source, target = ("latin-1", "latin-1") if encoding == "utf-8" else (encoding, "utf-8")
    rest = b""
    with io.TextIOWrapper(file, source, "replace") as text:
        while chunk := text.read(_CHUNK):
            *lines, rest = (rest + chunk.encode(target)).split(b"\n")
            yield lines
            if len(rest) > LONGEST_LINE:
                raise FormatError("the line is longer than 16 MiB; is it the right file?")
    if rest:
        yield [rest]
