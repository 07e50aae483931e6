"""Proxy autodiscovery, from the environment and by WPAD.

`environment_route` gives the proxy that `http_proxy`, `https_proxy`, `all_proxy` and `no_proxy`
choose for a URL. `Wpad` looks in DNS for a host called `wpad` in each of this machine's domains,
which may serve the network's PAC script.
"""

import asyncio
import ipaddress
import os
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from meterd.base.secret import Secret
from meterd.upload.routes.route import Route, RouteFailure, parse_proxy
from meterd.upload.routes.settings import Proxy, authority

_SCHEMES = {name: name for name in ("http", "https", "socks4", "socks4a", "socks5")} | {
    "socks5h": "socks5",
    "socks": "socks5",
}
_MAX_DOMAINS = 6
_LOOKUP_SECONDS = 10


def environment_route(url: str) -> Route | RouteFailure | None:
    """None if the environment has nothing to say of this URL."""
    target = urlsplit(url)
    name, exemptions = _variable("no_proxy")
    if any(_exempts(entry, target) for entry in exemptions.lower().replace(",", " ").split()):
        return Route(None, name)
    for name, value in map(_variable, (f"{target.scheme}_proxy", "all_proxy")):
        if value:
            try:
                return Route(_proxy(value), name)
            except (KeyError, ValueError):
                # The value is not shown, as it may hold a password.
                return RouteFailure(
                    name, "not a proxy's URL; expected http://[USER:PASSWORD@]HOST:PORT"
                )
    return None


def _variable(name: str) -> tuple[str, str]:
    name = name if name in os.environ else name.upper()
    return f"${name}", os.environ.get(name, "").strip()


def _proxy(value: str) -> Proxy:
    """Not by urlsplit, which takes the start of a password with a bare `/` or `#` for a port."""
    scheme, _, rest = (value if "://" in value else f"http://{value}").partition("://")
    login, _, address = rest.rpartition("@")
    user, _, password = (unquote(part, errors="surrogateescape") for part in login.partition(":"))
    proxy = parse_proxy(_SCHEMES[scheme.lower()], address)
    return replace(proxy, user=user or None, password=Secret(password) if password else None)


def _exempts(entry: str, target: SplitResult) -> bool:
    host = (target.hostname or "").rstrip(".")
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    with_port = authority(host, target.port or (443 if target.scheme == "https" else 80))
    domain = "." + entry.removeprefix("*").strip(".")
    return entry == "*" or any(f".{name}".endswith(domain) for name in (host, with_port))


async def _resolve(name: str) -> tuple[str, int] | None:
    try:
        async with asyncio.timeout(_LOOKUP_SECONDS):
            # The final dot keeps the resolver from trying other domains.
            found = await asyncio.get_running_loop().getaddrinfo(
                f"{name}.", 80, type=socket.SOCK_STREAM
            )
    except (OSError, UnicodeError):
        return None
    return str(found[0][4][0]), 80


@dataclass(frozen=True)
class Wpad:
    """Finds the servers that may hold this network's PAC script.

    `resolve` gives the address and port of a name's web server, or None.
    """

    resolve: Callable[[str], Awaitable[tuple[str, int] | None]] = _resolve
    resolv_conf: Path = Path("/etc/resolv.conf")
    host_name: Callable[[], str] = socket.gethostname

    async def servers(self) -> AsyncIterator[tuple[str, tuple[str, int]]]:
        """Each script's URL, with the address to fetch it from."""
        for domain in self._domains():
            if address := await self.resolve(f"wpad.{domain}"):
                yield f"http://wpad.{domain}/wpad.dat", address

    def _domains(self) -> list[str]:
        """Never their parents: above example.co.uk is wpad.co.uk, which somebody else owns."""
        names = [self.host_name().partition(".")[2]]
        with suppress(OSError):
            text = self.resolv_conf.read_text(errors="replace")
            # As for the resolver, the last such line wins.
            for line in re.findall(r"^(?:search|domain)[ \t]([^#;\n]*)", text, re.MULTILINE)[-1:]:
                names += line.split()
        domains = dict.fromkeys(name.strip(".").lower() for name in names)
        return [name for name in domains if re.fullmatch(r"[\w.-]+", name)][:_MAX_DOMAINS]
