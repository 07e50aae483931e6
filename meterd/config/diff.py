"""Tells which settings have changed between two starts, without storing any secret.

The settings are flattened to dotted names, and a short digest of each value is stored. A digest
covers `ascii(value)`, so renaming a settings field or an enum class looks like a changed setting.
"""

import hmac
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass

from meterd.base.secret import Secret


def digests_of(settings: object, key: str, **others: object) -> dict[str, str]:
    """The digest of each setting, by dotted name. Whoever can read them must not know `key`."""
    values = {name: value for name, value, _ in _flatten("", settings)} | others
    return {name: _digest(value, key) for name, value in values.items()}


def differing(
    before: Mapping[str, str], after: Mapping[str, str], settings: object = None
) -> list[str]:
    """Given the `settings` of `after`, one that an upgrade added counts only if it is set."""
    unset = {name for name, value, default in _flatten("", settings) if value == default}
    names = {*before, *(after.keys() - unset)}
    return sorted(name for name in names if before.get(name) != after.get(name))


def _flatten(
    name: str, value: object, default: object = MISSING
) -> Iterator[tuple[str, object, object]]:
    if is_dataclass(value) and not isinstance(value, Secret):
        for field in fields(value):
            if field.compare and field.name != "warnings":
                dotted = f"{name}.{field.metadata.get('key', field.name)}".strip(".")
                yield from _flatten(dotted, getattr(value, field.name), field.default)
    elif isinstance(value, tuple) and any(map(is_dataclass, value)):
        for number, item in enumerate(value, 1):
            yield from _flatten(f"{name}.{number}", item)
    else:
        yield name, value, default


def _digest(value: object, key: str) -> str:
    # A secret's digest is keyed, so that whoever can read it cannot test guesses on it.
    if isinstance(value, Secret):
        return hmac.digest(key.encode(), ascii(value.value).encode(), "sha256").hex()[:16]
    return hmac.digest(b"", ascii(value).encode(), "sha256").hex()[:16]
