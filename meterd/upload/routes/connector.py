"""Opens the connections of one request, and hands them to aiohttp ready for HTTP.

A connection goes directly to the server, to an HTTP proxy, through that proxy's CONNECT tunnel, or
through a SOCKS proxy. aiohttp's own connector supports neither SOCKS nor a tunnel with NTLM. Every
connection leaves from the configured network interface, if there is one.

python-socks is imported only when a SOCKS proxy is used.
"""

import asyncio
import fcntl
import ipaddress
import os
import re
import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.tracing import Trace

from meterd.base.text import printable
from meterd.base.tls import client_context
from meterd.errors import UploadError
from meterd.upload.routes.settings import Proxy, RouteSettings, authority
from meterd.upload.routes.tunnel import Stream, open_tunnel

_MAX_SOCKS_LOGIN_BYTES = 255
_SIOCGIFADDR = 0x8915


class Connector(aiohttp.BaseConnector):
    """An aiohttp connector for one route.

    `address`, if given, is where a direct connection goes, whatever the URL's host.
    """

    def __init__(
        self, settings: RouteSettings, proxy: Proxy | None, address: tuple[str, int] | None
    ) -> None:
        super().__init__(limit=1)
        self._settings = settings
        self._proxy = proxy
        self._address = address
        # A writer closes its connection when it is collected, so each is kept until the end.
        self._opened: list[tuple[asyncio.StreamWriter, asyncio.WriteTransport]] = []
        self._handed_over: list[ResponseHandler] = []

    def abort(self) -> None:
        """Ends every connection at once. An orderly TLS shutdown could outlast the deadline."""
        while self._handed_over:
            self._handed_over.pop().close()
        for _writer, tcp in self._opened:
            if tcp.get_protocol() is not None:
                tcp.abort()

    async def _create_connection(
        self, req: aiohttp.ClientRequest, traces: list[Trace], timeout: aiohttp.ClientTimeout
    ) -> ResponseHandler:
        host, port = req.url.raw_host or "", req.url.port or 0
        reader, writer = await self._open(host, port, tunnel=req.is_ssl())
        if req.is_ssl():
            await self._start_tls(writer, host)
        if reader.at_eof() or writer.is_closing():
            raise EOFError
        protocol = ResponseHandler(asyncio.get_running_loop())
        writer.transport.set_protocol(protocol)
        protocol.connection_made(writer.transport)
        self._handed_over.append(protocol)
        return protocol

    async def _open(self, host: str, port: int, *, tunnel: bool) -> Stream:
        proxy = self._proxy
        if proxy is None:
            return await self._dial(*(self._address or (host, port)))
        if proxy.is_socks:
            with _connecting_to(proxy.host, proxy.port):
                return self._keep(await _open_socks(proxy, host, port, self._source))
        if tunnel:
            return await open_tunnel(proxy, authority(host, port), lambda: self._dial_proxy(proxy))
        return await self._dial_proxy(proxy)

    async def _dial_proxy(self, proxy: Proxy) -> Stream:
        reader, writer = await self._dial(proxy.host, proxy.port)
        if proxy.scheme == "https":
            await self._start_tls(writer, proxy.host)
        return reader, writer

    async def _dial(self, host: str, port: int) -> Stream:
        local = (self._source, 0) if self._source else None
        with _connecting_to(host, port):
            return self._keep(
                await asyncio.open_connection(
                    host, port, local_addr=local, happy_eyeballs_delay=0.25
                )
            )

    async def _start_tls(self, writer: asyncio.StreamWriter, host: str) -> None:
        try:
            await writer.start_tls(self._tls, server_hostname=host.rstrip("."))
        except ssl.SSLCertVerificationError as error:
            raise UploadError(
                f"the certificate of {printable(host)} is not trusted "
                f"({printable(error.verify_message)}); check the name and the clock, "
                "or set ca_file in meterd.yaml to its authority's certificate"
            ) from None
        except OSError as error:
            cause = getattr(error, "reason", None) or "connection closed"
            raise UploadError(
                f"no TLS with {printable(host)} ({cause}); check that it speaks https on that port"
            ) from None

    def _keep(self, stream: Stream) -> Stream:
        self._opened.append((stream[1], stream[1].transport))
        return stream

    @cached_property
    def _source(self) -> str | None:
        return source_address(self._settings.network_interface)

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return client_context(self._settings.ca_file, with_system=True)


@contextmanager
def _connecting_to(host: str, port: int) -> Iterator[None]:
    try:
        yield
    except (socket.gaierror, UnicodeError):
        raise UploadError(f"cannot look up {printable(host)}; check the name, and DNS") from None
    except OSError as error:
        # With several addresses, asyncio leaves the numbers only in the text.
        numbers = [error.errno] if error.errno else re.findall(r"Errno (\d+)", str(error))
        cause = os.strerror(int(numbers[-1])).lower() if numbers else printable(str(error))
        raise UploadError(
            f"cannot connect to {printable(authority(host, port))} ({cause}); "
            "check the address, and any firewall"
        ) from None


class _Octets(str):
    """Text as UTF-8, one character to a byte, for a library that insists on encoding as ASCII."""

    @classmethod
    def of(cls, text: str) -> "_Octets":
        data = text.encode(errors="surrogateescape")
        if len(data) > _MAX_SOCKS_LOGIN_BYTES:
            raise UploadError("SOCKS allows 255 bytes each in <proxy_user> and <proxy_password>")
        return cls(data.decode("latin-1"))

    def encode(self, encoding: str = "", errors: str = "") -> bytes:
        return super().encode("latin-1")


async def _open_socks(proxy: Proxy, host: str, port: int, source: str | None) -> Stream:
    """The proxy looks the host up, unless it speaks plain SOCKS4, which has only addresses."""
    from python_socks import ProxyConnectionError, ProxyError, ProxyType
    from python_socks.async_.asyncio.v2 import Proxy as SocksClient

    client = SocksClient(
        ProxyType.SOCKS5 if proxy.scheme == "socks5" else ProxyType.SOCKS4,
        proxy.host,
        proxy.port,
        username=_Octets.of(proxy.user) if proxy.user else None,
        password=_Octets.of(proxy.password.value) if proxy.password else None,
        rdns=proxy.scheme != "socks4",
    )
    try:
        # The attempt as a whole has a deadline; the library's own would cut it to 60 s.
        stream = await client.connect(
            host, port, timeout=1e9, local_addr=(source, 0) if source else None
        )
    except ProxyConnectionError as error:
        raise (error.__cause__ or error) from None
    except socket.gaierror:
        raise UploadError(
            f"cannot look up {host}, and a SOCKS4 proxy takes only addresses; use SOCKS4a or SOCKS5"
        ) from None
    except (ProxyError, UnicodeDecodeError) as error:
        fix = (
            "<proxy_user> and <proxy_password>"
            if "authentication" in str(error)
            else "<proxy_version>, and that it allows and can reach the receiver"
        )
        raise UploadError(f"SOCKS failed: {printable(str(error))}; check {fix}") from None
    return stream.reader, stream.writer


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
    """The address of the default route's interface. The host's name often leads to loopback."""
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
