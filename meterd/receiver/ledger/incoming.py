"""A request of the API, and the reading of its JSON. Whatever is wrong with it is a Refusal."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from meterd.base.text import printable
from meterd.receiver.ledger.applications import Application
from meterd.receiver.refusal import Refusal
from meterd.receiver.service import Service

_DEEPEST = 50


@dataclass(frozen=True)
class Incoming:
    """By an application that has shown its credentials. `query` joins repeated values by commas."""

    service: Service
    application: Application
    address: str
    path: Mapping[str, str]
    query: Mapping[str, str]
    headers: Mapping[str, str]
    body: bytes
    charset: str

    def text(self) -> str:
        try:
            return storable(self.body.decode(self.charset), "the body")
        except (LookupError, ValueError):
            problem = f"the body is not {printable(self.charset)} text; send binary data as Base64"
            raise Refusal(400, problem) from None

    def json(self) -> object:
        try:
            text = self.text().removeprefix("\ufeff")
            return json.loads(text, parse_float=Decimal, parse_constant=_not_a_number)
        except RecursionError:
            raise Refusal(400, "the body is nested too deeply") from None
        except ValueError as error:
            raise Refusal(400, f"the body is not JSON: {printable(str(error))}") from None

    def header(self, name: str) -> str:
        return storable(self.headers.get(name, ""), f"the header {name}")

    def needed(self, name: str) -> str:
        if not self.query.get(name):
            raise Refusal(400, f'the parameter "{name}" is missing')
        return self.query[name]

    def number(self, name: str, low: int = 0, high: int = 2**63 - 1) -> int | None:
        return whole_number(self.query.get(name, ""), name, low, high)


class Decimal(str):
    """A JSON number as it was written. As a float, an amount could lose digits."""


def whole_number(text: str, name: str, low: int = 0, high: int = 2**63 - 1) -> int | None:
    if text and not (
        text.isascii() and text.isdecimal() and len(text) < 20 and low <= int(text) <= high
    ):
        raise Refusal(400, f'{name} is "{printable(text)}"; expected a number from {low} to {high}')
    return int(text) if text else None


def one_of(text: str, name: str, choices: Collection[str]) -> str:
    if text not in choices:
        raise Refusal(400, f'{name} is "{printable(text)}"; expected one of {", ".join(choices)}')
    return text


def storable(text: str, name: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise Refusal(400, f"{name} is not valid Unicode; send UTF-8") from None
    if "\0" in text:
        raise Refusal(400, f"{name} holds a NUL character; send binary data as Base64")
    return text


def as_object(value: object, name: str) -> dict[str, Any]:
    """Null counts as empty."""
    if value is not None and not isinstance(value, dict):
        raise Refusal(400, f"{name} must be a JSON object")
    return value or {}


def as_text(value: object, name: str) -> str:
    """A string as it is, null as empty, and anything else as JSON."""
    return storable(
        "" if value is None else str(value) if type(value) is str else dump(value), name
    )


def dump(value: object, depth: int = 0) -> str:
    if depth > _DEEPEST:
        raise Refusal(400, f"the body is nested more than {_DEEPEST} deep")
    if isinstance(value, dict):
        return "{" + ",".join(f"{dump(k)}:{dump(v, depth + 1)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(dump(item, depth + 1) for item in value) + "]"
    return str(value) if isinstance(value, Decimal) else json.dumps(value, ensure_ascii=False)


def _not_a_number(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a number")
