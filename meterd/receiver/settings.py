"""Reads and checks receiver.yaml.

The names of the fields go into the stored digests of the settings, so they must not change.
"""

import re
import socket
from dataclasses import dataclass, field
from datetime import timedelta
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from urllib.parse import urlsplit

from meterd.base.secret import Secret
from meterd.base.text import printable
from meterd.config.logging import LogSettings, read_log_settings
from meterd.config.yamlfile import Section, checked_url, read_yaml
from meterd.ledger.settings import LedgerSettings, read_ledger_settings
from meterd.trail.settings import TrailSettings, read_trail_settings
from meterd.upload.routes.settings import Proxy, RouteSettings

SETTINGS_FILE = "receiver.yaml"
_PROXY_SCHEMES = ("http", "https", "socks4", "socks4a", "socks5")


Networks = tuple[IPv4Network | IPv6Network, ...]

_LOOPBACK = (ip_network("127.0.0.0/8"), ip_network("::1"))
# The other form that psql takes. A file named "a=b.db" stays a file.
_LIBPQ_KEYWORDS = re.compile(
    r"\s*(\w+\s*=.*\s)?(host|hostaddr|port|dbname|user|service)\s*=", re.DOTALL
)
_MAIL_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_WORD = "[A-Za-z0-9_'+-]+"
_ADDRESS = re.compile(rf"{_WORD}(\.{_WORD})*@([A-Za-z0-9-]{{1,63}}\.)+[A-Za-z][A-Za-z0-9-]{{1,62}}")


@dataclass(frozen=True)
class TlsSettings:
    """The files of the receiver's certificate. Without `key_file`, `cert_file` holds the key."""

    cert_file: Path
    key_file: Path | None


@dataclass(frozen=True)
class PageSettings:
    """The `pages` section: the name on the pages, and two time limits."""

    name: str = "meterd"
    login_lasts: timedelta = timedelta(hours=12)
    overdue_after: timedelta = timedelta(days=14)


@dataclass(frozen=True)
class LoaderSettings:
    """The limits of the Audit Log Loader. `max_size` is in bytes."""

    max_size: int = 512 << 20
    loads_per_hour: int = 60


@dataclass(frozen=True)
class MailSettings:
    """The SMTP server through which the results of loads are mailed."""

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
    """The settings that concern HTTP, the pages and mail."""

    public_url: str | None = None
    tls: TlsSettings | None = None
    trusted_proxies: Networks = ()
    metrics_from: Networks = _LOOPBACK
    pages: PageSettings = field(default_factory=PageSettings)
    loader: LoaderSettings = field(default_factory=LoaderSettings)
    mail: MailSettings | None = None
    metrics_listen: tuple[str, int] | None = None


@dataclass(frozen=True)
class Upstream:
    """The receiver to which a relay replicates, and how to reach it."""

    url: str
    receiver_key: Path
    every: timedelta
    routes: RouteSettings
    receipts: Path


@dataclass(frozen=True)
class Settings:
    """Everything that receiver.yaml sets."""

    folder: Path = field(compare=False)
    listen: tuple[str, int]
    database: Path | Secret
    upstream: Upstream | None
    web: WebSettings = field(metadata={"key": ""})  # Its keys stand at the top of the file.
    ledger: LedgerSettings
    logging: LogSettings
    trail: TrailSettings

    @property
    def url(self) -> str:
        """Where people reach the pages, without a slash at the end."""
        host, port = self.listen
        host = socket.gethostname() if host in ("0.0.0.0", "::") else host
        own = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        return self.web.public_url or f"{'https' if self.web.tls else 'http'}://{own}"


def read_settings(folder: Path) -> Settings:
    top = read_yaml(folder / SETTINGS_FILE)
    settings = Settings(
        folder=folder.absolute(),
        listen=top.address("listen") or ("127.0.0.1", 8470),
        database=_database(top),
        upstream=_upstream(top.section("upstream")),
        web=_web(top),
        ledger=read_ledger_settings(top.section("ledger")),
        logging=read_log_settings(top.section("logging"), "receiver.log"),
        trail=read_trail_settings(
            top.section("trail"), default_file="trail.log", default_app="meterd-receiver"
        ),
    )
    top.finish()
    return settings


def _database(top: Section) -> Path | Secret:
    given = top.secret("database") or Secret("receiver.db")
    scheme, separator, rest = given.value.partition("://")
    if scheme.partition("+")[0] in ("postgresql", "postgres") and separator:
        return given
    if _LIBPQ_KEYWORDS.match(given.value):
        return given
    if separator and scheme != "sqlite":
        top.fail("database", "is of an unknown kind; expected a file name or a postgresql:// URL")
    return (top.file.parent / (rest.removeprefix("/") if separator else given.value)).absolute()


def _upstream(section: Section) -> Upstream | None:
    if not section.names():
        return None
    proxies = []
    user, password = section.text("proxy_user"), section.secret("proxy_password")
    if proxy := section.url("proxy", _PROXY_SCHEMES):
        parts = urlsplit(proxy)
        port = parts.port or section.fail("proxy", "has no port; expected SCHEME://HOST:PORT")
        proxies.append(Proxy(parts.scheme, parts.hostname or "", port, user, password))
    return Upstream(
        url=section.url("url") or section.missing("url", "give the vendor's receiver"),
        receiver_key=section.path("receiver_key", "upstream_public_key.txt"),
        every=section.duration("every", timedelta(hours=1)),
        routes=RouteSettings(proxies=tuple(proxies), ca_file=section.path("ca_file")),
        receipts=section.path("receipts", "upstream_receipts.txt"),
    )


def _web(top: Section) -> WebSettings:
    pages, loader = top.section("pages"), top.section("loader")
    return WebSettings(
        public_url=_public_url(top),
        tls=_tls(top.section("tls")),
        trusted_proxies=_networks(top, "trusted_proxies"),
        metrics_from=_networks(top, "metrics_from") if top.has("metrics_from") else _LOOPBACK,
        pages=PageSettings(
            name=" ".join(pages.text("name", PageSettings.name).split()),
            login_lasts=pages.duration("login_lasts", PageSettings.login_lasts, deletes=True),
            overdue_after=pages.duration("overdue_after", PageSettings.overdue_after),
        ),
        loader=LoaderSettings(
            max_size=loader.size("max_size", LoaderSettings.max_size),
            loads_per_hour=loader.integer("loads_per_hour", LoaderSettings.loads_per_hour, low=1),
        ),
        mail=_mail(top.section("mail")),
        metrics_listen=top.address("metrics_listen"),
    )


def _public_url(top: Section) -> str | None:
    if (url := top.url("public_url")) is None:
        return None
    try:
        return checked_public_url(url)
    except ValueError as error:
        top.fail("public_url", str(error))


def checked_public_url(text: str) -> str:
    """Raises ValueError with the rest of a sentence."""
    parts = urlsplit(checked_url(text))
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("has a path; give the receiver a host name or a port of its own")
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


def is_mail_address(text: str) -> bool:
    """One bare address: no name, comment, route or list."""
    return len(text) <= 254 and _ADDRESS.fullmatch(text) is not None
