"""Who is calling, and whether over TLS, as far as the trusted reverse proxies tell."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp import web

from meterd.receiver.web.settings import Networks

Address = IPv4Address | IPv6Address

_FORWARDING = ("X-Forwarded-For", "X-Forwarded-Proto", "X-Real-IP", "Forwarded")
_WITH_PORT = re.compile(r"\[(.+)\](?::[0-9]+)?|([0-9.]+):[0-9]+")


@dataclass(frozen=True)
class Caller:
    """With `hidden`, the address is that of a proxy, and not of whoever is behind it."""

    address: Address | None
    secure: bool
    hidden: bool

    @property
    def network(self) -> str:
        """What a limit counts by. One IPv6 subscriber has a whole /64."""
        if isinstance(self.address, IPv6Address):
            return str(ip_network((int(self.address), 64), strict=False))
        return str(self.address)

    def is_in(self, networks: Networks) -> bool:
        return not self.hidden and _within(self.address, networks)


def caller_of(request: web.Request, trusted: Networks) -> Caller:
    address = _parse(request.remote or "")
    hidden = any(name in request.headers for name in _FORWARDING)
    if not _within(address, trusted):
        return Caller(address, request.secure, hidden)
    # Each proxy appends its peer. What stands before the last stranger is that stranger's word.
    for hop in reversed(_values(request, "X-Forwarded-For")):
        if hidden := (earlier := _parse(hop)) is None:
            break
        address = earlier
        if not _within(address, trusted):
            break
    schemes = _values(request, "X-Forwarded-Proto")
    return Caller(address, schemes[0].lower() == "https" if schemes else request.secure, hidden)


def _values(request: web.Request, header: str) -> list[str]:
    return [part.strip() for line in request.headers.getall(header, ()) for part in line.split(",")]


def _parse(text: str) -> Address | None:
    if found := _WITH_PORT.fullmatch(text):
        text = found[1] or found[2]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _within(address: Address | None, networks: Networks) -> bool:
    return address is not None and any(address in network for network in networks)
