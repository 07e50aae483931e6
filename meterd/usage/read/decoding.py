"""Turns a file's bytes into rows of text, however it was saved or joined to other files.

`whole_rows` decodes the chunks, and makes every line ending a newline. It cuts a row that is too
long, so that memory stays bounded. `candidates_in` then removes what editors and spreadsheets put
around a line, and splits lines that ran together. It may guess freely, because a wrong guess fails
the check of the signature.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from meterd.base.text import marked_encoding

_IN_EVERY_LINE = " UTC|"
_MAX_ROW_CHARS = 1 << 16
_PADDING = (
    " \t\v\f\x1a\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
    "\udca0\udcfe\udcff"  # Bytes that are not UTF-8: Latin-1's no-break space, and UTF-16's mark.
)
_CELL = re.compile(r"""["']?([^|]+(?:\|[^|]*){6}\|[A-Za-z0-9+/=]+)["']?[,;\t ]*""")
_AFTER_SIGNATURE = re.compile(r"(?<=[A-Za-z0-9+/]{42}=)(?![=|])")


def whole_rows(chunks: Iterable[bytes], *, is_start: bool = True) -> Iterator[str]:
    """Pieces of the text that each hold whole rows, with `\\n` between them and none at the end.

    Only the start of a file can show that it is in UTF-16 or UTF-32.
    """
    rest, after_return = "", False
    for text in _decoded(chunks, is_start):
        if not text:
            continue
        start = 1 if after_return and text[0] == "\n" else 0
        after_return = text[-1] == "\r"
        text = text[start:]
        for ending in ("\r\n", "\r", "\x85", "\u2028", "\u2029"):
            if ending[0] in text:
                text = text.replace(ending, "\n")
        rows, found, rest = (rest + text).rpartition("\n")
        if found:
            yield rows
        if len(rest) > _MAX_ROW_CHARS:
            rest = rest.lstrip(_PADDING)
            if len(rest.rstrip(_PADDING)) > _MAX_ROW_CHARS:
                rest = "?" * _MAX_ROW_CHARS
            rest = rest[:_MAX_ROW_CHARS]
    if rest:
        yield rest


def _decoded(chunks: Iterable[bytes], is_start: bool) -> Iterator[str]:
    """An audit line is ASCII, so without its zeros it reads the same in every encoding.

    That rescues files that were joined from several encodings, as PowerShell's `>>` does. A file
    is read as UTF-16 or UTF-32 only for as long as that hides no line.
    """
    narrow = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    wide = None
    for index, (chunk, following) in enumerate(pairwise(chain(chunks, [b""]))):
        if is_start and index == 0 and (encoding := marked_encoding(chunk)) not in (None, "utf-8"):
            wide = codecs.getincrementaldecoder(encoding or "")("replace")
        if wide and encoding and _hides_lines(chunk + following[:4096], encoding):
            wide = None
        if wide:
            yield wide.decode(chunk, not following).replace("\0", "")
        else:
            yield narrow.decode(_without_zeros(chunk), not following)


def _without_zeros(data: bytes) -> bytes:
    return data.translate(None, b"\0") if b"\0" in data else data


def _hides_lines(data: bytes, encoding: str) -> bool:
    present = _without_zeros(data).count(_IN_EVERY_LINE.encode())
    return present > 0 and present > data.decode(encoding, "replace").count(_IN_EVERY_LINE)


def max_line_count(rows: str) -> int:
    """An upper bound on the lines in a piece from `whole_rows`, blank and joined ones included."""
    return max(rows.count("\n") + 1, rows.count(_IN_EVERY_LINE))


def candidates_in(row: str) -> list[str]:
    """A row without its padding: nothing if it is blank, and several if lines ran together."""
    row = row.strip(_PADDING)
    if not row:
        return []
    if len(row) >= _MAX_ROW_CHARS:
        return ["?"]
    pipes = row.count("|")
    if pipes == 7 and row[-1] in "\"',;" and (cell := _CELL.fullmatch(row)):
        row = cell[1]  # A spreadsheet saved it.
        if '|{""' in row:
            row = row.replace('""', '"')  # It doubled the quotes in a coverage record.
    parts = _split_joined(row) if pipes > 7 else [row]
    return [part if part.isascii() else part.encode(errors="replace").decode() for part in parts]


def _split_joined(row: str) -> list[str]:
    """A file with no last line ending, or one cut short, had another appended to it."""
    if _IN_EVERY_LINE not in row:
        return [row]
    start = row[: row.index("|") + 1]
    parts = [start + part for part in row.split(start)[1:]] if len(start) > 1 else [row]
    found = [
        stripped
        for part in parts
        for piece in _AFTER_SIGNATURE.split(part)
        if (stripped := piece.strip(_PADDING))
    ]
    # A line with a field too many is one bad line, not two.
    whole = [part for part in found if part.count("|") == 7 and _IN_EVERY_LINE in part]
    return found if whole and len(found) <= 2 * len(whole) + 1 else [row]
