"""What the administrator said about the way out."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from meterd.secret import Secret


@dataclass(frozen=True)
class Proxy:
    """`scheme` is http, https, socks4, socks4a or socks5."""

    scheme: str
    host: str
    port: int
    user: str | None = None
    password: Secret | None = None


@dataclass(frozen=True)
class RouteSettings:
    proxies: tuple[Proxy, ...] = ()
    pac_files: tuple[str | Path, ...] = ()
    autodiscovery: bool = False
    network_interface: str | None = None
    ca_file: Path | None = None
    timeout: timedelta = timedelta(seconds=60)
