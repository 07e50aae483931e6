"""The parts of receiver.yaml that concern HTTP, the pages and mail."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from urllib.parse import urlsplit

from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.config.yamlfile import Section

Networks = tuple[IPv4Network | IPv6Network, ...]

_LOOPBACK = (ip_network("127.0.0.0/8"), ip_network("::1"))
_MAIL_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_WORD = "[A-Za-z0-9_'+-]+"
_ADDRESS = re.compile(rf"{_WORD}(\.{_WORD})*@([A-Za-z0-9-]{{1,63}}\.)+[A-Za-z][A-Za-z0-9-]{{1,62}}")


@dataclass(frozen=True)
class TlsSettings:
    cert_file: Path
    key_file: Path | None


@dataclass(frozen=True)
class PageSettings:
    name: str = "meterd"
    login_lasts: timedelta = timedelta(hours=12)
    overdue_after: timedelta = timedelta(days=14)


@dataclass(frozen=True)
class LoaderSettings:
    max_size: int = 512 << 20
    loads_per_hour: int = 60


@dataclass(frozen=True)
class MailSettings:
    host: str
    port: int
    security: str
    sender: str = field(metadata={"key": "from"})
    user: str | None = None
    password: Secret | None = None
    ca_file: Path | None = None
    per_day: int = 500

    @property
    def domain(self) -> str:
        return self.sender.partition("@")[2]


@dataclass(frozen=True)
class WebSettings:
    public_url: str | None = None
    tls: TlsSettings | None = None
    trusted_proxies: Networks = ()
    metrics_from: Networks = _LOOPBACK
    pages: PageSettings = field(default_factory=PageSettings)
    loader: LoaderSettings = field(default_factory=LoaderSettings)
    mail: MailSettings | None = None


def is_mail_address(text: str) -> bool:
    """One bare address: no name, comment, route or list."""
    return len(text) <= 254 and _ADDRESS.fullmatch(text) is not None


def read_web_settings(top: Section) -> WebSettings:
    pages, loader = top.section("pages"), top.section("loader")
    return WebSettings(
        public_url=_public_url(top),
        tls=_tls(top.section("tls")),
        trusted_proxies=_networks(top, "trusted_proxies"),
        metrics_from=_networks(top, "metrics_from") if top.has("metrics_from") else _LOOPBACK,
        pages=PageSettings(
            name=" ".join(pages.text("name", PageSettings.name).split()),
            login_lasts=pages.duration("login_lasts", PageSettings.login_lasts),
            overdue_after=pages.duration("overdue_after", PageSettings.overdue_after),
        ),
        loader=LoaderSettings(
            max_size=loader.size("max_size", LoaderSettings.max_size),
            loads_per_hour=loader.integer("loads_per_hour", LoaderSettings.loads_per_hour, low=1),
        ),
        mail=_mail(top.section("mail")),
    )


def _public_url(top: Section) -> str | None:
    if (url := top.url("public_url")) is None:
        return None
    parts = urlsplit(url)
    if parts.path.strip("/") or parts.query or parts.fragment:
        top.fail("public_url", "has a path; give the receiver a host name or a port of its own")
    return f"{parts.scheme}://{parts.netloc}"


def _tls(section: Section) -> TlsSettings | None:
    if not section.names():
        return None
    key_file = section.path("key_file")
    cert_file = section.path("cert_file") or section.missing("cert_file", "give the certificate")
    return TlsSettings(cert_file, key_file)


def _networks(section: Section, key: str) -> Networks:
    found = []
    for text in section.texts(key):
        try:
            found.append(ip_network(text.strip(), strict=False))
        except ValueError:
            section.fail(key, f'holds "{printable(text)}"; expected a list like [::1, 10.0.0.0/8]')
    return tuple(found)


def _mail(section: Section) -> MailSettings | None:
    if not section.names():
        return None
    security = section.choice("security", _MAIL_PORTS, "starttls")
    settings = MailSettings(
        host=(section.text("host") or section.missing("host", "give the SMTP server")).strip(),
        port=section.integer("port", _MAIL_PORTS[security], low=1, high=65535),
        security=security,
        sender=(section.text("from") or section.missing("from", "give the sender")).strip(),
        user=section.text("user"),
        password=section.secret("password"),
        ca_file=section.path("ca_file"),
        per_day=section.integer("per_day", MailSettings.per_day, low=1),
    )
    if not is_mail_address(settings.sender):
        section.unexpected("from", "one address, such as usage@example.com")
    if (settings.user is None) != (settings.password is None):
        section.missing("password" if settings.user else "user", "a login needs user and password")
    if settings.user and security == "none":
        section.fail("security", "is none, which would expose the password; use starttls or tls")
    return settings
