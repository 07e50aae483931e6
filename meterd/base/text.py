"""Text from outside: decoding it however it was saved, and showing it safely."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from meterd.errors import ConfigError

MAX_SETTINGS_BYTES = 1 << 20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes reveal, by a byte-order mark or UTF-16's zeros.

    Decoding with it leaves the mark in the text, as U+FEFF.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    match [byte == 0 for byte in head[:4]]:
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    return None


def counted(number: int, noun: str) -> str:
    """`1 line`, `1,008 lines`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def closest(word: str, known: Iterable[str], cutoff: float = 0.6) -> list[str]:
    """The known word that `word` may be a misspelling of, as a list of one or none."""
    import difflib  # Only a mistake needs it, and a daemon would keep it in memory.

    return difflib.get_close_matches(word, list(known), n=1, cutoff=cutoff)


def read_small_file(path: Path) -> bytes:
    """The bytes of a settings, key or licence file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read it: {error.strerror}") from error
    if len(data) > MAX_SETTINGS_BYTES:
        raise ConfigError(f"{path}: larger than 1 MiB; is it the right file?")
    return data


def decode(data: bytes, path: Path, declared: str | None = None) -> str:
    """A file's text with `\\n` line endings. A byte-order mark outranks a declared encoding."""
    encoding = marked_encoding(data) or declared or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}:{line}: not valid {encoding.upper()}; save the file as UTF-8"
        ) from None
    except (LookupError, UnicodeError):
        raise ConfigError(
            f'{path}:1: unknown encoding "{printable(encoding)}"; save the file as UTF-8'
        ) from None
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode(read_small_file(path), path)


def printable(text: str, limit: int = 200) -> str:
    """Somebody else's text, cut short and escaped so that it stays on one line of a log."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + "..." if len(text) > limit else shown
