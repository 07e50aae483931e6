"""Which settings differ from those last in force, by name only. It works across restarts."""

import contextlib
import hmac
from collections.abc import Iterator
from dataclasses import fields, is_dataclass

from meterd.secret import Secret
from meterd.sidecar.site import Site


def changed_settings(site: Site) -> list[str]:
    """Also stores digests of the present settings, for next time."""
    values = {
        **dict(_flatten("", site.settings)),
        "signing_key": site.keys.signing.public.fingerprint,
        "receiver_key": site.receiver_keys,
        "licence": site.standing().licence,
    }
    digests = {name: _digest(value, site) for name, value in values.items()}
    before = None
    with contextlib.suppress(OSError):
        before = site.folder.read_state("settings", lambda stored: dict(stored["digests"]))
        if before != digests:
            site.folder.write_state("settings", {"digests": digests})
    if before is None:
        return []
    return sorted(name for name in before | digests if before.get(name) != digests.get(name))


def _flatten(name: str, value: object) -> Iterator[tuple[str, object]]:
    if is_dataclass(value) and not isinstance(value, Secret):
        for field in fields(value):
            if field.compare and field.name != "warnings":
                yield from _flatten(f"{name}.{field.name}".lstrip("."), getattr(value, field.name))
    elif isinstance(value, tuple) and any(map(is_dataclass, value)):
        for number, item in enumerate(value, 1):
            yield from _flatten(f"{name}.{number}", item)
    else:
        yield name, value


def _digest(value: object, site: Site) -> str:
    # A secret's digest is keyed, so that whoever can read the state cannot test guesses on it.
    secret = isinstance(value, Secret)
    key = site.keys.signing.pem() if secret else ""
    text = ascii(value.value if isinstance(value, Secret) else value)
    return hmac.digest(key.encode(), text.encode(), "sha256").hex()[:16]
