"""Opens the connections of one attempt, and hands them to aiohttp ready for HTTP."""

import asyncio
import os
import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.tracing import Trace

from meterd.base.text import printable
from meterd.base.tls import client_context
from meterd.errors import UploadError
from meterd.upload.routes.interface import source_address
from meterd.upload.routes.settings import Proxy, RouteSettings, authority
from meterd.upload.routes.tunnel import Stream, open_tunnel


class Connector(aiohttp.BaseConnector):
    """`address`, if given, is where a direct connection goes, whatever the URL's host."""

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
        """Ends every connection at once. A polite TLS farewell could outlast the deadline."""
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
            from meterd.upload.routes.socks import open_socks

            with _connecting_to(proxy.host, proxy.port):
                return self._keep(await open_socks(proxy, host, port, self._source))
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
                "or name its authority in meterd.yaml's ca_file"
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
