"""The administrator's proxy settings, as plain data."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from meterd.base.secret import Secret


def authority(host: str, port: int) -> str:
    """`HOST:PORT` as in a URL."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True)
class Proxy:
    """A proxy server and its login. `scheme` is http, https, socks4, socks4a or socks5."""

    scheme: str
    host: str
    port: int
    user: str | None = None
    password: Secret | None = None

    @property
    def url(self) -> str:
        """Without the login, and so fit for a log."""
        return f"{self.scheme}://{authority(self.host, self.port)}"

    @property
    def is_socks(self) -> bool:
        return self.scheme.startswith("socks")


@dataclass(frozen=True)
class RouteSettings:
    """The settings that decide how the receiver is reached.

    A PAC file is a URL if it is text. `timeout` is the deadline of one attempt by one route.
    """

    proxies: tuple[Proxy, ...] = ()
    pac_files: tuple[str | Path, ...] = ()
    autodiscovery: bool = False
    network_interface: str | None = None
    ca_file: Path | None = None
    timeout: timedelta = timedelta(seconds=60)
