"""Finds the licence that is in force. Metering goes on whether there is one or not.

The candidates are the files that edition.xml names or, with ONLINE validation, the licence that the
receiver last sent. The first one wins that the vendor signed, is for this contract and has not
expired.
"""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from meterd.base.text import read_text
from meterd.errors import ConfigError, FormatError
from meterd.formats.keys import ReceiverKeys
from meterd.formats.licence import Licence, normal_mac
from meterd.sidecar.edition import Edition, Validation

_INTERFACES = Path("/sys/class/net")
_NO_MAC = "00:00:00:00:00:00"


@dataclass(frozen=True)
class LicenceStatus:
    """The licence in force, if any.

    `summary` states its terms, or says why there is none and what to do. `expected` is false where
    it is normal to have no licence.
    """

    licence: Licence | None
    summary: str
    needs_attention: bool = False
    expected: bool = True

    @property
    def in_order(self) -> bool:
        return self.licence is not None or not self.expected


def find_licence_status(
    edition: Edition, keys: ReceiverKeys | None, online_licence: str | None, now: float
) -> LicenceStatus:
    if edition.validation is Validation.DEMO:
        return LicenceStatus(
            None, "DEMO: sessions are metered here, and nothing is uploaded", expected=False
        )
    candidates: list[Path | str] = list(edition.licence_files)
    if edition.validation is Validation.ONLINE:
        candidates = [online_licence] if online_licence else []
        if not candidates:
            return LicenceStatus(None, "ONLINE, not validated yet", expected=False)
    elif not candidates:
        return LicenceStatus(
            None, "no licence file; if the vendor gave you one, name it in <file_path>"
        )
    if keys is None:
        return LicenceStatus(
            None, "it cannot be checked; set upload.receiver_key", needs_attention=True
        )

    faults = []
    for candidate in candidates:
        name = str(candidate) if isinstance(candidate, Path) else "the online licence"
        try:
            text = read_text(candidate) if isinstance(candidate, Path) else candidate
            licence = Licence.read(text, keys.signing)
        except ConfigError as error:
            faults.append(str(error))
        except FormatError as error:
            faults.append(f"{name} is {error}")
        else:
            if licence.contract != edition.contract:
                faults.append(f'{name} is for the contract "{licence.contract}"')
            elif licence.has_expired(now):
                faults.append(f"{name} expired on {licence.expires}")
            else:
                return LicenceStatus(licence, f"{name}: {_terms(licence)}")
    return LicenceStatus(None, "; ".join(faults) + "; ask the vendor", needs_attention=True)


def _terms(licence: Licence) -> str:
    limit = "no session limit" if licence.limit is None else f"{licence.limit} sessions"
    until = f"until {licence.expires}" if licence.expires else "no expiry"
    return f"{limit}, {until}, audit logs {'' if licence.audit_logs_required else 'not '}required"


def machine_mac() -> str:
    """The MAC address of the first physical interface, since virtual ones come and go."""
    interfaces = sorted(_INTERFACES.glob("*"), key=lambda i: (not (i / "device").exists(), i.name))
    for interface in interfaces:
        with contextlib.suppress(OSError, ValueError):
            if (mac := normal_mac((interface / "address").read_text().strip())) != _NO_MAC:
                return mac
    return _NO_MAC
