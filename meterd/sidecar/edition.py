"""Reads edition.xml: the contract, the licence, the audit folder and the proxy settings.

Products and hand-written files nest these elements differently, so an element with an unambiguous
name is accepted wherever it stands. Only `<path>`, `<file_path>` and a proxy's fields depend on
their parent. The file may hold another product's settings too, so an unknown element is ignored. It
gets a warning only if it looks like one of ours, misspelt or misplaced.
"""

import ipaddress
import os
import re
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from meterd.base.secret import Secret
from meterd.base.text import closest, printable
from meterd.config.xmlfile import Element, parse_xml, read_xml_text
from meterd.config.yamlfile import ascii_host, checked_url
from meterd.formats.line import is_contract_id
from meterd.upload.routes.settings import Proxy, RouteSettings

PLACEHOLDER_CONTRACT = "YOUR-CONTRACT-ID"

_LICENCE_TYPES = (
    "DEMO",
    "EVALUATION",
    "STARTUP",
    "NON-PRODUCTION-LIMITED",
    "NON-PRODUCTION-FULL",
    "PRODUCTION",
    "HOT-STANDBY",
)
_PROXY_FIELDS = ("proxy_host", "proxy_port", "proxy_user", "proxy_password")
_CHILDREN = {
    "license": ("edition", "enterprise_edition_details", "audit_logs"),
    "enterprise_edition_details": (
        "license_type",
        "contract_id",
        "license_validation",
        "online_password",
        "file_path",
    ),
    "audit_logs": ("path", "automatic_upload"),
    "proxy": ("http_proxy", "socks_proxy", "pac_files", "proxy_autodiscovery", "network_interface"),
    "http_proxy": (*_PROXY_FIELDS, "proxy_scheme"),
    "socks_proxy": (*_PROXY_FIELDS, "proxy_version"),
    "pac_files": ("file_url", "file_path"),
}
_KNOWN = {"env_prefix", *_CHILDREN, *(name for names in _CHILDREN.values() for name in names)}
_BOUND_TO_PARENT = {
    "path",
    *_CHILDREN["http_proxy"],
    *_CHILDREN["socks_proxy"],
    *_CHILDREN["pac_files"],
}
# Elements of other products that resemble ours, and are no misspellings.
_NOT_OURS = {"community_edition_details", "automatic_update_check"}
_INSTEAD_OF_TEXT = {
    "audit_logs": "put the folder in a <path> inside it",
    "proxy": "put an <http_proxy> inside it",
    "http_proxy": "put <proxy_host> and <proxy_port> inside it",
    "socks_proxy": "put <proxy_host> and <proxy_port> inside it",
    "pac_files": "put a <file_url> or <file_path> inside it",
}


class Validation(StrEnum):
    """The way in which the licence is validated: the value of `<license_validation>`.

    The name of this class is part of the stored digests of the settings, so it must not change.
    """

    DEMO = "DEMO"
    FILE = "FILE"
    ONLINE = "ONLINE"


@dataclass(frozen=True)
class Edition:
    """The settings in edition.xml, with the warnings that reading them gave."""

    contract: str
    validation: Validation
    licence_type: str
    online_password: Secret | None
    licence_files: tuple[Path, ...]
    audit_folder: Path
    automatic_upload: bool
    routes: RouteSettings
    warnings: tuple[str, ...]


def read_edition(path: Path) -> Edition:
    return parse_edition(read_xml_text(path), path)


def parse_edition(text: str, path: Path) -> Edition:
    root = parse_xml(text, path)
    _check_structure(root)
    licence_type = _licence_type(root.find("license_type"))
    community = root.find("edition").choice(("COMMUNITY", "ENTERPRISE")) == "COMMUNITY"
    demo = community or licence_type == "DEMO"
    contract = _contract(root.find("contract_id"), demo=demo)
    if demo or contract.upper() == "DEMO":
        validation = Validation.DEMO
    else:
        validation = Validation(root.find("license_validation").choice([*Validation]) or "FILE")
    return Edition(
        contract=contract,
        validation=validation,
        licence_type=licence_type or ("DEMO" if validation is Validation.DEMO else "PRODUCTION"),
        online_password=_online_password(root.find("online_password"), validation),
        licence_files=_licence_files(root),
        audit_folder=_audit_folder(root),
        automatic_upload=root.find("automatic_upload").boolean(default=True),
        routes=_routes(root),
        warnings=tuple(dict.fromkeys(root.document.warnings)),
    )


def _licence_type(element: Element) -> str | None:
    if (text := element.text()) is None:
        return None
    if text.upper() not in _LICENCE_TYPES:
        element.warn(f'is "{printable(text)}"; expected one of {", ".join(_LICENCE_TYPES)}')
    return printable(text.upper())


def _contract(element: Element, *, demo: bool) -> str:
    contract = element.text() or ("DEMO" if demo else None)
    if contract is None:
        # A misspelt name or an undefined variable is the likely reason.
        hints = [warning for warning in element.document.warnings if "<contract_id>" in warning]
        element.fail(
            "is not set; give the id on your contract, or DEMO"
            + "".join(f" ({hint})" for hint in hints[:1])
        )
    if not is_contract_id(contract):
        element.unexpected('1 to 128 printable ASCII characters, without "|"')
    if contract == PLACEHOLDER_CONTRACT:
        element.warn("is still the placeholder; give the id on your contract")
    return contract


def _online_password(element: Element, validation: Validation) -> Secret | None:
    password = element.secret()
    if password is None and validation is Validation.ONLINE:
        element.warn("is not set; ONLINE validation needs the password that came with the contract")
    return password


def _licence_files(root: Element) -> tuple[Path, ...]:
    return tuple(
        path
        for parent in root.walk()
        if _holds_licence_files(parent)
        for child in parent.children
        if child.name == "file_path" and (path := child.path())
    )


def _audit_folder(root: Element) -> Path:
    element = root.find("path", inside="audit_logs")
    if re.match(r"[A-Za-z]:[\\/]", element.text() or ""):
        element.unexpected("a folder of this machine, such as /var/log/meterd")
    return element.path() or Path(os.path.realpath(root.document.path.parent / "../logs"))


def _routes(root: Element) -> RouteSettings:
    return RouteSettings(
        proxies=tuple(
            proxy
            for element in root.walk()
            if element.name in ("http_proxy", "socks_proxy") and (proxy := _proxy(element))
        ),
        pac_files=tuple(
            location
            for group in root.find_all("pac_files")
            for element in group.children
            if (location := _pac_file(element))
        ),
        autodiscovery=root.find("proxy_autodiscovery").boolean(default=False),
        network_interface=root.find("network_interface").text(),
    )


def _proxy(element: Element) -> Proxy | None:
    host, port = _host(element.find("proxy_host")), element.find("proxy_port").port()
    user, password = element.find("proxy_user").text(), element.find("proxy_password").secret()
    if host is None:
        if port or user or password:
            element.warn("has no <proxy_host>, so it is not used; set one")
        return None
    if port is None:
        element.find("proxy_port").fail("is not set; give the proxy's port, such as 8080 or 1080")
    if password and not user:
        element.find("proxy_user").warn("is not set, so <proxy_password> is not used; set it")
    if element.name == "http_proxy":
        scheme = element.find("proxy_scheme").choice(("http", "https")) or "http"
    else:
        scheme = element.find("proxy_version").choice(("SOCKS4", "SOCKS4a", "SOCKS5")) or "SOCKS5"
    return Proxy(scheme.lower(), host, port, user, password)


def _host(element: Element) -> str | None:
    if (text := element.text()) is None:
        return None
    try:
        return str(ipaddress.ip_address(text.removeprefix("[").removesuffix("]")))
    except ValueError:
        pass
    try:
        if re.fullmatch(rb"[\w.-]{1,254}", ascii_host(text)):
            return text
    except UnicodeError:
        pass
    expected = "only a host name or an IP address; scheme, port and user have their own elements"
    if "@" in text:
        element.fail(f"holds a user name or password; expected {expected}")
    element.unexpected(expected)


def _pac_file(element: Element) -> str | Path | None:
    if element.name == "file_path":
        return element.path()
    if element.name != "file_url" or (url := element.text()) is None:
        return None
    try:
        return checked_url(url)
    except ValueError as error:
        element.fail(f"{error}, or a <file_path>")


def _check_structure(root: Element) -> None:
    """Reports whatever was probably meant for meterd, but would be ignored."""
    for parent in root.walk():
        if parent.name in _INSTEAD_OF_TEXT and parent.content.strip():
            parent.fail(f"holds text of its own; {_INSTEAD_OF_TEXT[parent.name]}")
        ours = parent is root or parent.name in _CHILDREN or _holds_contract(parent)
        for child in parent.children if ours else ():
            if child.name in _KNOWN:
                _warn_if_misplaced(parent, child)
            elif child.name not in _NOT_OURS:
                _warn_if_misspelt(parent, child)


def _warn_if_misspelt(parent: Element, child: Element) -> None:
    siblings = _CHILDREN.get(parent.name, ())
    close = (
        [name for name in siblings if name == f"proxy_{child.name}"]
        or closest(child.name, siblings, cutoff=0.7)
        or closest(child.name, _KNOWN, cutoff=0.8)
    )
    if close:
        child.warn(f"is not a setting; did you mean <{close[0]}>?")


def _warn_if_misplaced(parent: Element, child: Element) -> None:
    homes = [home for home, names in _CHILDREN.items() if child.name in names]
    if (
        child.name in _BOUND_TO_PARENT
        and child.content.strip()
        and parent.name not in homes
        and not (child.name == "file_path" and _holds_licence_files(parent))
    ):
        child.warn("is not used here; move it into " + " or ".join(f"<{home}>" for home in homes))


def _holds_contract(parent: Element) -> bool:
    return any(child.name == "contract_id" for child in parent.children)


def _holds_licence_files(parent: Element) -> bool:
    return parent.name in ("license", "enterprise_edition_details") or _holds_contract(parent)
