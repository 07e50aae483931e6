"""Finds the client's address, and whether it uses TLS.

Any client can send forwarding headers, so they count only when the peer is a trusted proxy.
"""

import re
import socket
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address

from aiohttp import HttpVersion11, web

from meterd.receiver.settings import Networks
from meterd.receiver.store.attempts import network_of

Address = IPv4Address | IPv6Address

_FORWARDING = ("X-Forwarded-For", "X-Forwarded-Proto", "X-Real-IP", "Forwarded", "Via")
_LOCAL_NAMES = ("localhost", socket.gethostname().lower().partition(".")[0])
_WITH_PORT = re.compile(r"\[(.+)\](?::[0-9]+)?|([0-9.]+):[0-9]+")


@dataclass(frozen=True)
class ClientAddress:
    """Where a request came from. With `hidden`, the address is a proxy's and not the client's."""

    address: Address | None
    secure: bool
    hidden: bool

    @property
    def network(self) -> str:
        return network_of(self.address)

    def is_in(self, networks: Networks) -> bool:
        return not self.hidden and _within(self.address, networks)


def client_address_of(request: web.Request, trusted: Networks) -> ClientAddress:
    address = _parse(request.remote or "")
    hidden = _came_through_proxy(request, address)
    if not _within(address, trusted):
        return ClientAddress(address, request.secure, hidden)
    # Each proxy appends its peer. Anything before the last untrusted address may be forged.
    for hop in reversed(_values(request, "X-Forwarded-For")):
        if hidden := (earlier := _parse(hop)) is None:
            break
        address = earlier
        if not _within(address, trusted):
            break
    schemes = _values(request, "X-Forwarded-Proto")
    return ClientAddress(
        address, schemes[0].lower() == "https" if schemes else request.secure, hidden
    )


def _came_through_proxy(request: web.Request, peer: Address | None) -> bool:
    """A proxy on this machine may send no forwarding header.

    Most then still pass on the public host name. nginx does not, but it speaks HTTP/1.0.
    """
    if any(name in request.headers for name in _FORWARDING):
        return True
    if peer is None or not peer.is_loopback:
        return False
    host = request.headers.get("Host", "").lower()
    named = _parse(host.strip("[]")) or _parse(host)
    local = (
        named.is_loopback or named.is_unspecified
        if named
        else host.partition(":")[0] in _LOCAL_NAMES
    )
    return request.version < HttpVersion11 or not local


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
