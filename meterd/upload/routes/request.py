"""Makes one request by one route, within one deadline.

The deadline covers connecting, any login to the proxy, and reading the reply. Every error of
aiohttp or the network becomes an UploadError here, with a message that an administrator can act on.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import aiohttp
from yarl import URL

from meterd import __version__
from meterd.base.text import printable
from meterd.errors import ConfigError, UploadError
from meterd.upload.routes.connector import Connector
from meterd.upload.routes.proxy_auth import ProxyAuth
from meterd.upload.routes.route import RECEIVER_HEADER, Route
from meterd.upload.routes.settings import Proxy, RouteSettings
from meterd.upload.transport import MAX_REPLY_BYTES, Reply


@dataclass(frozen=True)
class Request:
    """An HTTP request. `address` is where to connect, if the host was looked up already."""

    method: str
    url: str
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""
    max_reply_bytes: int = MAX_REPLY_BYTES
    address: tuple[str, int] | None = None


async def attempt(request: Request, route: Route, settings: RouteSettings) -> Reply:
    """Returns the answer, whoever gave it, or raises UploadError with the cause alone."""
    seconds = settings.timeout.total_seconds()
    connector = Connector(settings, route.proxy, request.address)
    session = aiohttp.ClientSession(
        connector=connector,
        headers={"User-Agent": f"meterd/{__version__}", "Accept-Encoding": "identity"},
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(total=None),
    )
    # aiohttp's errors are not quoted or chained, as some hold the request's headers.
    try:
        async with asyncio.timeout(seconds):
            reply = await _exchange(session, connector, request, route.proxy)
            return replace(reply, route=str(route))
    except TimeoutError:
        cause = f"no answer within {seconds:g} s; check the address, and any firewall"
    except ConfigError as error:
        cause = str(error)
    except aiohttp.ClientResponseError:
        cause = "the answer is not HTTP; check the port and the scheme"
    except aiohttp.ClientPayloadError:
        cause = "the answer was cut short"
    except ValueError:
        cause = f"no valid request can be made to {printable(request.url)}; check the URL"
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, EOFError):
        cause = 'the connection was closed before an answer came; "meterd check" may tell why'
    finally:
        connector.abort()
        await session.close()
    raise UploadError(cause)


async def _exchange(
    session: aiohttp.ClientSession, connector: Connector, request: Request, proxy: Proxy | None
) -> Reply:
    if proxy is None or proxy.is_socks or request.url.lower().startswith("https:"):
        # All that is sent here reaches the far end. Any login was made by the connector.
        return (await _send(session, request))[0]
    login = ProxyAuth(proxy, request.method, _target(request.url))
    # A proxy that refuses a request may hang up while the body is still being sent, and its
    # challenge is then lost. So the challenge is fetched by a request without a body.
    fetching_challenge = bool(proxy.user and request.body)
    while True:
        if fetching_challenge:
            sent = replace(request, method="GET", headers={}, body=b"")
        else:
            sent = replace(request, body=b"") if login.is_opening_ntlm else request
        reply, challenges = await _send(session, sent, proxy, login)
        if not login.is_opening_ntlm:
            # Only NTLM needs the same connection again, and tinyproxy drops its own unannounced.
            connector.abort()
        if login.is_demanded(reply.status) and RECEIVER_HEADER not in reply.headers:
            login.answer(reply.status, challenges)
        elif not fetching_challenge:
            return reply
        fetching_challenge = False


async def _send(
    session: aiohttp.ClientSession,
    request: Request,
    proxy: Proxy | None = None,
    login: ProxyAuth | None = None,
) -> tuple[Reply, list[str]]:
    async with session.request(
        request.method,
        request.url,
        headers={**request.headers, **(login.headers() if login else {})},
        data=request.body or None,
        proxy=proxy.url if proxy else None,
        allow_redirects=False,
    ) as response:
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > request.max_reply_bytes:
                raise UploadError(
                    f"the answer (HTTP {response.status}) is larger than "
                    f"{request.max_reply_bytes >> 20} MiB; check the URL"
                )
        headers = {name.lower(): value for name, value in response.headers.items()}
        challenges = response.headers.getall("Proxy-Authenticate", [])
        return Reply(response.status, headers, bytes(body)), challenges


def _target(url: str) -> str:
    """The URL as aiohttp writes it in the request line, which Digest must repeat."""
    parsed = URL(url)
    return str(parsed.origin()) + parsed.raw_path_qs
