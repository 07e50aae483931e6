"""The audit line: one slot's average, signed.

    contract|MAC|type|instance|slot start|average|counter|signature

The signature covers the ASCII text before the last pipe. Readers take more than we write, because
other products write this format too.
"""

import binascii
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from enum import StrEnum
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple

from meterd.errors import FormatError
from meterd.formats.keys import PrivateKey, PublicKey

SESSIONS = "S"
MAX_LINE_BYTES = 2048

# Printable ASCII but the pipe.
_CHARACTER = "[ -{}~]"
_CONTRACT = re.compile(rf"(?! ){_CHARACTER}{{1,128}}(?<! )")
_CONTENT = (
    rf"({_CHARACTER}{{1,128}})\|({_CHARACTER}{{0,128}})\|([SM])\|({_CHARACTER}{{1,128}})\|"
    r"(DATE) ([01][0-9]|2[0-3]):([0-5][0-9]):([0-5][0-9]) UTC\|"
    r"([0-9]{1,12}(?:\.[0-9]+)?)\|([0-9]{1,15})"
)
_LINE = re.compile(
    _CONTENT.replace("DATE", "[0-9]{4}-[0-9]{2}-[0-9]{2}") + r"\|([A-Za-z0-9+/]*+={0,2})"
)
_DAY_OF_ANY_YEAR = (
    "[1-9][0-9]{3}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])"
    "|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)"
)
# The same without its groups, which cost time.
_PLAIN_CONTENT = re.compile(
    re.sub(r"\((?!\?)", "(?:", "(?! )" + _CONTENT.replace("DATE", _DAY_OF_ANY_YEAR)).encode()
)
_BEGINNING = re.compile(
    rf"{_CHARACTER}{{1,128}}\|{_CHARACTER}{{0,128}}\|[SM](\|{_CHARACTER}*){{1,4}}"
)
_MIN_SIGNATURE_CHARACTERS = 172  # 128 bytes in Base64
_CANONICAL_ENDINGS = tuple(f"{digit}=" for digit in "AEIMQUYcgkosw048")


class Reason(StrEnum):
    """A reason why a line does not count."""

    NOT_A_LINE = "not an audit line"
    NOT_A_RECORD = "not a coverage record"
    LATER_VERSION = "from a later version of meterd"
    CUT_SHORT = "cut short"
    BAD_SIGNATURE = "bad signature"
    UNKNOWN_CONTRACT = "unknown contract"
    REVOKED_KEY = "signed by a revoked key"


class LineError(FormatError):
    """The error for text that is not a whole audit line."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Stream(NamedTuple):
    """The lines that share one run of counters."""

    contract: str
    instance: str
    type: str


class Line(NamedTuple):
    """A well-formed line. Only `signer` says whether it is genuine."""

    contract: str
    mac: str
    type: str
    instance: str
    stamp: int
    average: Decimal
    counter: int
    text: str

    @property
    def stream(self) -> Stream:
        return Stream(self.contract, self.instance, self.type)

    @property
    def content(self) -> str:
        """What the signature covers."""
        return self.text.rpartition("|")[0]

    @property
    def signature(self) -> bytes:
        return binascii.a2b_base64(self.text.rpartition("|")[2])

    def signer(self, keys: Iterable[PublicKey]) -> PublicKey | None:
        """The one of `keys` that signed this line."""
        content, signature = self.content.encode(), self.signature
        for key in keys:
            if key.verifies(signature, content):
                return key
        return None


def is_contract_id(text: str) -> bool:
    """1 to 128 printable ASCII characters, with no pipe and no space at either end."""
    return _CONTRACT.fullmatch(text) is not None


@lru_cache(maxsize=512)
def _midnight(date: str) -> int:
    return int(datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp())


def parse_line(text: str) -> Line:
    """Reads a line that has no padding or line ending around it. Raises LineError."""
    if len(text) > MAX_LINE_BYTES:
        raise LineError(Reason.NOT_A_LINE)
    found = _LINE.fullmatch(text)
    if found is None:
        raise LineError(Reason.CUT_SHORT if _BEGINNING.fullmatch(text) else Reason.NOT_A_LINE)
    contract, mac, kind, instance, date, hour, minute, second, average, counter, signature = (
        found.groups()
    )
    if len(signature) < _MIN_SIGNATURE_CHARACTERS or len(signature) % 4:
        raise LineError(Reason.CUT_SHORT)
    try:
        stamp = _midnight(date) + int(hour) * 3600 + int(minute) * 60 + int(second)
    except ValueError:
        raise LineError(Reason.NOT_A_LINE) from None
    if signature[-1] == "=" and not signature.endswith(_CANONICAL_ENDINGS):
        # The last digit has bits to spare. Clearing them gives each line one spelling.
        ending = binascii.b2a_base64(binascii.a2b_base64(signature[-4:]), newline=False)
        text = text[:-4] + ending.decode()
    return Line(contract, mac, kind, instance, stamp, Decimal(average), int(counter), text)


def split_plain_line(row: bytes) -> tuple[bytes, bytes] | None:
    """A quick way to the content and signature of most lines. For None, ask `parse_line`."""
    content, _, encoded = row.rpartition(b"|")
    if len(row) > MAX_LINE_BYTES or not _PLAIN_CONTENT.fullmatch(content):
        return None
    try:
        signature = binascii.a2b_base64(encoded, strict_mode=True)
    except binascii.Error:
        return None
    whole = _MIN_SIGNATURE_CHARACTERS <= len(encoded) == (len(signature) + 2) // 3 * 4
    return (content, signature) if whole else None


def split_plain_lines(rows: list[bytes]) -> tuple[Sequence[bytes], Sequence[bytes]] | None:
    """As `split_plain_line` for all the rows, but quicker. None unless they are all alike."""
    contents, _, encoded = zip(*map(bytes.rpartition, rows, repeat(b"|")), strict=True)
    if max(map(len, rows)) > MAX_LINE_BYTES or not all(map(_PLAIN_CONTENT.fullmatch, contents)):
        return None
    try:
        signatures = [binascii.a2b_base64(text, strict_mode=True) for text in encoded]
    except binascii.Error:
        return None
    sizes = {*map(len, encoded), *((size + 2) // 3 * 4 for size in set(map(len, signatures)))}
    whole = len(sizes) == 1 and min(sizes) >= _MIN_SIGNATURE_CHARACTERS
    return (contents, signatures) if whole else None


def sign_line(
    key: PrivateKey,
    *,
    contract: str,
    mac: str,
    instance: str,
    stamp: int,
    average: Decimal,
    counter: int,
    type: str = SESSIONS,
) -> Line:
    start = datetime.fromtimestamp(stamp, UTC).isoformat(" ", "seconds").replace("+00:00", " UTC")
    content = f"{contract}|{mac}|{type}|{instance}|{start}|{average:.2f}|{counter}"
    signature = binascii.b2a_base64(key.sign(content.encode()), newline=False).decode()
    return parse_line(f"{content}|{signature}")
