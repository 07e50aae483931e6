"""JSON from a broker, taken apart so that anything unexpected is a `FormatError`.

Unlike the text of meterd's own formats, a broker's may hold any character: clients choose it.
"""

import json
from collections.abc import AsyncIterable
from datetime import datetime
from typing import Any, TypeVar

from meterd.errors import FormatError

MAX_JSON_BYTES = 16 << 20

T = TypeVar("T", str, int, bool)
_KINDS = {str: "text", int: "a whole number", bool: "true or false"}


class TooLargeError(FormatError):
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


class Fields:
    """One JSON object. A null counts as absent."""

    def __init__(self, value: Any) -> None:
        if not isinstance(value, dict):
            raise FormatError("it is not a JSON object")
        self._values = value

    def optional(self, key: str, kind: type[T]) -> T | None:
        value = self._values.get(key)
        if value is None:
            return None
        if type(value) is not kind or (type(value) is int and abs(value) >> 64):
            raise FormatError(f'"{key}" is not {_KINDS[kind]}')
        return value

    def required(self, key: str, kind: type[T]) -> T:
        value = self.optional(key, kind)
        if value is None:
            raise FormatError(f'"{key}" is missing')
        return value

    def label(self, key: str) -> str | None:
        """Text or a whole number, of which only sameness matters."""
        value = self._values.get(key)
        return str(value) if type(value) is int else self.optional(key, str)

    def moment(self, key: str) -> float | None:
        """An RFC 3339 time, or a number of milliseconds, as seconds since 1970."""
        if type(self._values.get(key)) is int:
            return self.required(key, int) / 1000
        text = self.optional(key, str)
        try:
            return None if text is None else datetime.fromisoformat(text).timestamp()
        except (ValueError, OverflowError):
            raise FormatError(f'"{key}" is not a time') from None

    def child(self, key: str) -> "Fields":
        if not isinstance(self._values.get(key), dict):
            raise FormatError(f'"{key}" is not an object')
        return Fields(self._values[key])

    def children(self, key: str) -> list["Fields"]:
        items = self._values.get(key)
        if not (isinstance(items, list) and all(isinstance(item, dict) for item in items)):
            raise FormatError(f'"{key}" is not a list of objects')
        return [Fields(item) for item in items]
