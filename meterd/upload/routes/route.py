"""One route to the receiver, or the reason why a route failed."""

import re
from dataclasses import dataclass

from meterd.base.text import printable
from meterd.upload.routes.settings import Proxy

# The header on every reply of the receiver, whatever its status.
RECEIVER_HEADER = "meterd-receiver"


@dataclass(frozen=True)
class Route:
    """A proxy, or else a direct connection. `origin` is the PAC file or variable that named it."""

    proxy: Proxy | None = None
    origin: str | None = None

    def __str__(self) -> str:
        name = f"proxy {self.proxy.url}" if self.proxy else "direct"
        return printable(f"{name} from {self.origin}" if self.origin else name, 400)


@dataclass(frozen=True)
class RouteFailure:
    """The reason why a route did not work, or why a PAC file or discovery gave none."""

    subject: str
    cause: str
    status: int | None = None
    retry_after: float | None = None

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause}"


def parse_proxy(scheme: str, address: str) -> Proxy:
    """From `HOST[:PORT]`, as PAC files and the environment write it. Raises ValueError."""
    found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]{1,254}))(?::([0-9]{1,5}))?/?", address)
    if not found:
        raise ValueError("expected HOST:PORT")
    port = int(found[3] or {"http": 80, "https": 443}.get(scheme, 1080))
    if not 1 <= port <= 65535:
        raise ValueError("expected a port from 1 to 65535")
    return Proxy(scheme, found[1] or found[2], port)
