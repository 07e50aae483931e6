"""Tries each way out in turn, until one reaches the receiver."""

import asyncio
import base64
import ssl
from collections.abc import Mapping

from meterd.errors import UploadError
from meterd.text import printable
from meterd.upload.routes.settings import Proxy, RouteSettings
from meterd.upload.transport import MAX_REPLY_BYTES, Reply


class Router:
    def __init__(self, settings: RouteSettings) -> None:
        self._settings = settings

    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        import aiohttp

        failures = []
        status = None
        for proxy in self._settings.proxies or (None,):
            route = f"proxy {proxy.scheme}://{proxy.host}:{proxy.port}" if proxy else "direct"
            try:
                async with asyncio.timeout(self._settings.timeout.total_seconds()):
                    reply = await self._send(proxy, route, url, dict(headers), body)
            except (aiohttp.ClientError, OSError, ValueError) as error:
                cause = "no answer in time" if isinstance(error, TimeoutError) else str(error)
                failures.append(f"{route}: {printable(cause)}")
                continue
            if proxy is None or reply.status < 300 or "meterd-receiver" in reply.headers:
                return reply
            status = reply.status
            failures.append(f"{route}: answered HTTP {status}")
        raise UploadError("no route reached the receiver: " + "; ".join(failures), status=status)

    async def _send(
        self, proxy: Proxy | None, route: str, url: str, headers: dict[str, str], body: bytes
    ) -> Reply:
        import aiohttp

        login = {}
        if proxy and proxy.user:
            pair = f"{proxy.user}:{proxy.password.value if proxy.password else ''}"
            login["Proxy-Authorization"] = "Basic " + base64.b64encode(pair.encode()).decode()
        tunnel = url.lower().startswith("https:")
        context = ssl.create_default_context()
        if self._settings.ca_file:
            context.load_verify_locations(self._settings.ca_file)
        async with (
            aiohttp.ClientSession() as session,
            session.post(
                url,
                data=body,
                headers=headers if tunnel else headers | login,
                proxy=f"{proxy.scheme}://{proxy.host}:{proxy.port}" if proxy else None,
                proxy_headers=login if tunnel else None,
                allow_redirects=False,
                ssl=context,
            ) as response,
        ):
            data = bytearray()
            async for chunk in response.content.iter_any():
                data += chunk
                if len(data) > MAX_REPLY_BYTES:
                    raise ValueError("the reply is larger than 8 MiB")
            names = {name.lower(): value for name, value in response.headers.items()}
            return Reply(response.status, names, bytes(data), route)
