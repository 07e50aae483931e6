"""receiver.yaml."""

import socket
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit

from meterd.base.secret import Secret
from meterd.config.logging import LogSettings, read_log_settings
from meterd.config.yamlfile import Section, read_yaml
from meterd.ledger.settings import LedgerSettings, read_ledger_settings
from meterd.receiver.web.settings import WebSettings, read_web_settings
from meterd.trail.settings import TrailSettings, read_trail_settings
from meterd.upload.routes.settings import Proxy, RouteSettings

SETTINGS_FILE = "receiver.yaml"
_PROXY_SCHEMES = ("http", "https", "socks4", "socks4a", "socks5")


@dataclass(frozen=True)
class Upstream:
    url: str
    receiver_key: Path
    every: timedelta
    routes: RouteSettings
    receipts: Path


@dataclass(frozen=True)
class Settings:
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
        web=read_web_settings(top),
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
