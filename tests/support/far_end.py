"""What the routes lead to: a stand-in for the receiver, and servers that misbehave on cue.

A test module takes the fixtures here by importing them.
"""

import asyncio
import contextlib
import ssl
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import pytest
from aiohttp import web

from meterd.base.secret import Secret
from meterd.errors import UploadError
from meterd.upload.routes.router import Router
from meterd.upload.routes.settings import Proxy, RouteSettings
from tests.support.openssl import make_authority
from tests.support.programs import free_port

BODY = bytes(range(256)) * 4096


def proxy_at(port, scheme="http", user=None, password=None):
    return Proxy(scheme, "127.0.0.1", port, user, Secret(password) if password else None)


def answer(status, *headers, body=b""):
    head = [f"HTTP/1.1 {status} X", f"Content-Length: {len(body)}", *headers, "", ""]
    return "\r\n".join(head).encode() + body


async def failure_of(router, url):
    with pytest.raises(UploadError) as caught:
        await router.post(url, {}, BODY)
    assert "\n" not in str(caught.value)
    return caught.value


@dataclass(frozen=True)
class Seen:
    method: str
    path: str
    headers: dict
    body: bytes
    peer: str


class FarEnd:
    """The receiver's stand-in echoes a POST, at `urls["http"]` and `urls["https"]`."""

    def __init__(self, authority, stack):
        self.ca_file = authority / "ca.pem"
        self.tls_file = authority / "server.pem"
        self.urls = {}
        self.seen = []
        self._stack = stack

    @property
    def posts(self):
        return [request for request in self.seen if request.method == "POST"]

    def router(self, *proxies, wpad=None, seconds=60, **settings):
        settings = {"ca_file": self.ca_file, "timeout": timedelta(seconds=seconds)} | settings
        return Router(RouteSettings(proxies, **settings), wpad=wpad)

    async def deliver(self, router, scheme="http"):
        """Checks that the body arrived whole, once, and with no login. Returns the route."""
        before = len(self.posts)
        reply = await router.post(self.urls[scheme], {"Meterd-Version": "1"}, BODY)
        assert (reply.status, reply.body == BODY) == (200, True), reply.route
        (post,) = self.posts[before:]
        assert (post.body == BODY, post.headers["meterd-version"]) == (True, "1")
        assert not [name for seen in self.seen for name in seen.headers if "authorization" in name]
        return reply.route

    async def serve(self, handle):
        """Returns the port of a server that runs `handle(reader, writer)` for each connection."""
        tasks = []

        async def guarded(reader, writer):
            with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
                await handle(reader, writer)

        server = await asyncio.start_server(
            lambda *stream: tasks.append(asyncio.create_task(guarded(*stream))), "127.0.0.1", 0
        )
        self._stack.callback(lambda: [server.close(), *(task.cancel() for task in tasks)])
        return server.sockets[0].getsockname()[1]

    async def scripted(self, *answers, heard=None):
        """Answers each request in turn, and repeats the last answer. `heard` gets their heads."""
        remaining = list(answers)

        async def handle(reader, writer):
            while True:
                head = (await reader.readuntil(b"\r\n\r\n")).decode()
                if heard is not None:
                    heard.append(head)
                await reader.readexactly(
                    int(head.partition("Content-Length: ")[2].partition("\r")[0] or 0)
                )
                writer.write(remaining.pop(0) if len(remaining) > 1 else remaining[0])

        return await self.serve(handle)

    async def start(self):
        app = web.Application(client_max_size=16 << 20)
        app.router.add_route("*", "/{path:.*}", self._receive)
        runner = web.AppRunner(app, shutdown_timeout=1)
        await runner.setup()
        self._stack.push_async_callback(runner.cleanup)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.tls_file)
        for scheme, tls in (("http", None), ("https", context)):
            port = free_port()
            await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
            self.urls[scheme] = f"{scheme}://localhost:{port}/"

    async def _receive(self, request):
        body = await request.read()
        headers = {name.lower(): value for name, value in request.headers.items()}
        self.seen.append(Seen(request.method, request.path, headers, body, request.remote))
        return web.Response(body=body, headers={"Meterd-Receiver": "1"})


def _make_authority(folder: Path):
    """Some proxies want certificate and key in one file."""
    make_authority(folder)
    with (folder / "server.pem").open("a") as file:
        file.write((folder / "server.key").read_text())


@pytest.fixture(name="far")
async def far_fixture(tmp_path_factory, monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    authority = tmp_path_factory.getbasetemp() / "far-end-authority"
    if not authority.exists():
        _make_authority(authority)
    async with contextlib.AsyncExitStack() as stack:
        far = FarEnd(authority, stack)
        await far.start()
        yield far
