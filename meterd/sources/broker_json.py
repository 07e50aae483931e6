"""Reads JSON from a broker, so that anything unexpected is a `FormatError`.

Unlike the text in meterd's own formats, a broker's text may hold any character, because clients
choose it.
"""

import json
from collections.abc import AsyncIterable
from datetime import datetime
from typing import Any, TypeVar

from meterd.errors import FormatError
from meterd.formats.fields import Fields

MAX_JSON_BYTES = 16 << 20

T = TypeVar("T")
_KINDS = {
    str: "text",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


class TooLargeError(FormatError):
    """The error for a body or message of more than `MAX_JSON_BYTES`."""

    def __init__(self) -> None:
        super().__init__("it is larger than 16 MiB")


async def read_body(chunks: AsyncIterable[bytes]) -> bytes:
    """Gives up as soon as there is more than `parse_json` would take."""
    body = bytearray()
    async for chunk in chunks:
        body += chunk
        if len(body) > MAX_JSON_BYTES:
            raise TooLargeError
    return bytes(body)


def parse_json(data: bytes) -> Any:
    if len(data) > MAX_JSON_BYTES:
        raise TooLargeError
    try:
        return json.loads(data)
    except (ValueError, RecursionError):
        raise FormatError("it is not JSON") from None


class BrokerFields(Fields):
    """The fields of one JSON object from a broker. A null counts as absent."""

    def __init__(self, value: object, what: str = "a JSON object") -> None:
        super().__init__(value, what)

    def label(self, name: str) -> str | None:
        """An identifier, which may be text or a whole number and is only ever compared."""
        value = self._fields.get(name)
        return str(value) if type(value) is int else self.optional(name, str)

    def moment(self, name: str) -> float | None:
        """An RFC 3339 time, or a number of milliseconds, as seconds since 1970."""
        if type(self._fields.get(name)) is int:
            return self.get(name, int) / 1000
        text = self.optional(name, str)
        try:
            return None if text is None else datetime.fromisoformat(text).timestamp()
        except (ValueError, OverflowError):
            raise FormatError(f'"{name}" is not a time') from None

    def _checked(self, name: str, value: object, kind: type[T]) -> T:
        if value is None:
            raise FormatError(f'"{name}" is missing')
        if type(value) is not kind or (isinstance(value, int) and abs(value) >> 64):
            raise FormatError(f'"{name}" is not {_KINDS[kind]}')
        return value
