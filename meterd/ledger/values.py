"""Checks values that came from outside as JSON, and writes them back without losing digits."""

import json
from collections.abc import Collection
from typing import Any

from meterd.base.text import printable
from meterd.ledger.errors import InvalidInput

_MAX_DEPTH = 50


class JsonNumber(str):
    """A JSON number as it was written. As a float, an amount could lose digits."""


def one_of(text: str, name: str, choices: Collection[str]) -> str:
    if text not in choices:
        raise InvalidInput(f'{name} is "{printable(text)}"; expected one of {", ".join(choices)}')
    return text


def storable(text: str, name: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidInput(f"{name} is not valid Unicode; send UTF-8") from None
    if "\0" in text:
        raise InvalidInput(f"{name} holds a NUL character; send binary data as Base64")
    return text


def as_object(value: object, name: str) -> dict[str, Any]:
    """Null counts as empty."""
    if value is not None and not isinstance(value, dict):
        raise InvalidInput(f"{name} must be a JSON object")
    return value or {}


def as_text(value: object, name: str) -> str:
    """A string as it is, null as empty, and anything else as JSON."""
    return storable(
        "" if value is None else str(value) if type(value) is str else dump(value), name
    )


def dump(value: object, depth: int = 0) -> str:
    if depth > _MAX_DEPTH:
        raise InvalidInput(f"the body is nested more than {_MAX_DEPTH} deep")
    if isinstance(value, dict):
        return "{" + ",".join(f"{dump(k)}:{dump(v, depth + 1)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(dump(item, depth + 1) for item in value) + "]"
    return str(value) if isinstance(value, JsonNumber) else json.dumps(value, ensure_ascii=False)
