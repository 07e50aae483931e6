"""JSON from outside, read field by field with its types checked. Unknown fields are ignored."""

import json
from collections.abc import Mapping
from typing import Any, Self, TypeVar

from meterd.errors import FormatError

T = TypeVar("T")


def dump(fields: Mapping[str, object]) -> str:
    """One line of ASCII."""
    return json.dumps(fields, separators=(",", ":"))


class Fields:
    """A JSON object whose fields are checked as they are read. Raises FormatError."""

    def __init__(self, value: object, what: str) -> None:
        if not isinstance(value, dict):
            raise FormatError(f"not {what}")
        self._fields: dict[str, Any] = value
        self._what = what

    @classmethod
    def parse(cls, text: bytes | str, what: str) -> Self:
        """`what` completes the error "not ...", as in "a receipt"."""
        try:
            return cls(json.loads(text), what)
        except (ValueError, RecursionError):
            raise FormatError(f"not {what}") from None

    def get(self, name: str, kind: type[T]) -> T:
        return self._checked(name, self._fields.get(name), kind)

    def optional(self, name: str, kind: type[T]) -> T | None:
        return None if self._fields.get(name) is None else self.get(name, kind)

    def prose(self, name: str) -> str:
        """Printable text in any language, as a person wrote it."""
        value = self._fields.get(name)
        return value if isinstance(value, str) and value.isprintable() else self.get(name, str)

    def inner(self, name: str) -> Self:
        return type(self)(self.get(name, dict), self._what)

    def many(self, name: str, kind: type[T]) -> list[T]:
        return [self._checked(name, item, kind) for item in self.get(name, list)]

    def objects(self, name: str) -> list[Self]:
        return [type(self)(item, self._what) for item in self.get(name, list)]

    def _checked(self, name: str, value: object, kind: type[T]) -> T:
        # All of our text is printable ASCII, which every database and log can hold.
        if type(value) is not kind or (
            isinstance(value, str) and not (value.isascii() and value.isprintable())
        ):
            raise FormatError(f'not {self._what}: "{name}" is missing or malformed')
        return value
