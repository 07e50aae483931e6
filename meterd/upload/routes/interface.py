"""This machine's own addresses."""

import fcntl
import ipaddress
import socket
import struct
from contextlib import suppress
from pathlib import Path

from meterd.base.text import printable
from meterd.errors import UploadError

_SIOCGIFADDR = 0x8915


def source_address(interface: str | None) -> str | None:
    """The address to connect from. Looked up for each attempt, as DHCP may change it."""
    if interface is None:
        return None
    try:
        address = ipaddress.ip_address(interface) if _is_address(interface) else _ipv4_of(interface)
        with socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6) as probe:
            probe.bind((str(address), 0))
    except (OSError, ValueError):
        raise UploadError(
            f'<network_interface> is "{printable(interface)}"; expected an address of this '
            'machine, or an interface with an IPv4 address, as "ip address" lists them'
        ) from None
    return str(address)


def main_address() -> str | None:
    """That of the interface with the default route. The host's name often leads to loopback."""
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/net/route").read_text().splitlines():
            name, destination, *_ = line.split()
            if destination == "00000000":
                return str(_ipv4_of(name))
    return None


def _is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def _ipv4_of(name: str) -> ipaddress.IPv4Address:
    with socket.socket() as probe:
        answer = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))
    return ipaddress.IPv4Address(answer[20:24])
