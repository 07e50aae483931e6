"""Opens a tunnel through an HTTP proxy with CONNECT, and logs in if the proxy asks.

aiohttp can do this too, but it opens a new connection for each CONNECT. NTLM needs two requests on
the same connection.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable

from meterd.errors import UploadError
from meterd.upload.routes.proxy_auth import ProxyAuth
from meterd.upload.routes.settings import Proxy

Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_MAX_HEADERS = 200
_MAX_PAGE_BYTES = 1 << 20
_NOT_HTTP = "the proxy's answer is not HTTP; check its port, and whether it is https or SOCKS"


async def open_tunnel(proxy: Proxy, target: str, dial: Callable[[], Awaitable[Stream]]) -> Stream:
    """A connection to `target`, which is `HOST:PORT`. `dial` makes one to the proxy."""
    login = ProxyAuth(proxy, "CONNECT", target)
    reader, writer = await dial()
    while True:
        fields = {"Host": target, "Proxy-Connection": "keep-alive", **login.headers()}
        lines = [f"CONNECT {target} HTTP/1.1", *(f"{k}: {v}" for k, v in fields.items()), "", ""]
        writer.write("\r\n".join(lines).encode(errors="surrogateescape"))
        status, headers = await _read_head(reader)
        if 200 <= status < 300:
            return reader, writer
        if not login.is_demanded(status):
            raise UploadError(
                f"the proxy answered HTTP {status} to CONNECT {target}; "
                "check that it allows and can reach that address",
                status=status,
            )
        keep_connection = login.is_opening_ntlm
        login.answer(status, headers.get("proxy-authenticate", ()))
        if keep_connection:
            await _skip_page(reader, headers)
        else:
            writer.close()
            reader, writer = await dial()


async def _read_head(reader: asyncio.StreamReader) -> tuple[int, dict[str, list[str]]]:
    try:
        first = await reader.readuntil(b"\n")
        if not (found := re.match(rb"HTTP/1\.\d +(\d{3})", first)):
            raise UploadError(_NOT_HTTP)
        return int(found[1]), await _read_headers(reader)
    except asyncio.LimitOverrunError:
        raise UploadError(_NOT_HTTP) from None


async def _read_headers(reader: asyncio.StreamReader) -> dict[str, list[str]]:
    headers: dict[str, list[str]] = {}
    for _ in range(_MAX_HEADERS):
        line = (await reader.readuntil(b"\n")).decode(errors="surrogateescape").strip()
        if not line:
            return headers
        name, _colon, value = line.partition(":")
        headers.setdefault(name.lower(), []).append(value.strip())
    raise UploadError(_NOT_HTTP)


async def _skip_page(reader: asyncio.StreamReader, headers: dict[str, list[str]]) -> None:
    async def skip(size: int) -> None:
        if not 0 <= size <= _MAX_PAGE_BYTES:
            raise UploadError("the proxy's login page is larger than 1 MiB")
        await reader.readexactly(size)

    try:
        if "chunked" not in "".join(headers.get("transfer-encoding", ())).lower():
            return await skip(int(headers.get("content-length", ["0"])[0]))
        while size := int((await reader.readuntil(b"\n")).partition(b";")[0], 16):
            await skip(size + len(b"\r\n"))
        await _read_headers(reader)
    except (ValueError, asyncio.LimitOverrunError):
        raise UploadError(_NOT_HTTP) from None
