"""The HTTP server of the `http` source: who may post, and what answer they get."""

import asyncio
import contextlib
import hmac
import logging
from collections.abc import AsyncIterator, Callable

from aiohttp import web

from meterd.base.secret import Secret
from meterd.errors import FormatError
from meterd.sources.broker_json import TooLargeError, read_body
from meterd.sources.throttled_log import ThrottledLogger

CHALLENGE = 'Bearer realm="meterd"'
HOOK_HEADER = "vernemq-hook"
NO_POST = "no hook has posted yet; check the hooks' URL and token"

# aiohttp would log a traceback for each malformed request, and quote its token.
_SILENT_LOGGER = logging.Logger("aiohttp", logging.CRITICAL)
_BODY_SECONDS = 10
_SNAPSHOT_WANTED = {"Meterd-Snapshot": "wanted"}

PostHandler = Callable[[str | None, bytes], bool]
"""Takes the name of VerneMQ's hook, if any, and the body. Returns whether a snapshot is wanted.

Raises FormatError.
"""


class _RefusalError(Exception):
    """The error for a post that is not accepted, with the status for its answer."""

    def __init__(self, status: int, problem: str) -> None:
        super().__init__(problem)
        self.status = status


class HookListener:
    """An HTTP server that passes the body of each post with the right token to `take`."""

    def __init__(
        self,
        token: Secret,
        take: PostHandler,
        on_unauthenticated: Callable[[str | None], None],
        throttled_log: ThrottledLogger,
    ) -> None:
        self._on_unauthenticated = on_unauthenticated
        self._token = token
        self._take = take
        self._throttled_log = throttled_log

    @contextlib.asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[None]:
        """Raises OSError if the address cannot be had."""
        server = web.Server(self._answer, access_log=None, logger=_SILENT_LOGGER)
        runner = web.ServerRunner(server, shutdown_timeout=0.5)
        await runner.setup()
        try:
            await web.TCPSite(runner, host, port, backlog=1024).start()
            yield
        finally:
            await runner.cleanup()

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        hook = request.headers.get(HOOK_HEADER)
        try:
            body = await self._receive(request)
            if hook is None:
                wanted = self._pass_on(None, body)
                return web.Response(status=204, headers=_SNAPSHOT_WANTED if wanted else None)
            # VerneMQ's client waits for the answer, so that goes first. Posts stay in order.
            asyncio.get_running_loop().call_soon(self._pass_on_later, hook, body)
        except _RefusalError as refusal:
            if request.method == "POST":
                self._warn(refusal)
            if hook is None:
                headers = {401: {"WWW-Authenticate": CHALLENGE}, 405: {"Allow": "POST"}}
                return web.json_response(
                    {"error": str(refusal)},
                    status=refusal.status,
                    headers=headers.get(refusal.status),
                )
        # "Ask the next plugin": any other answer could let a client in, or shut it out.
        return web.json_response({"result": "next"})

    async def _receive(self, request: web.BaseRequest) -> bytes:
        if not self._has_token(request):
            self._on_unauthenticated(request.remote)
            raise _RefusalError(401, "the token is missing or wrong; send the one in source.token")
        if request.method != "POST":
            raise _RefusalError(405, "only POST is accepted")
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                if request.headers.get("Expect", "").lower() == "100-continue":
                    await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                    request.writer.output_size = 0
                return await read_body(request.content.iter_any())
        except TooLargeError as error:
            raise _RefusalError(413, str(error)) from None
        except (OSError, web.RequestPayloadError):
            raise _RefusalError(400, "the body is incomplete; send it again") from None

    def _pass_on(self, hook: str | None, body: bytes) -> bool:
        try:
            return self._take(hook, body)
        except FormatError as error:
            raise _RefusalError(400, str(error)) from None

    def _pass_on_later(self, hook: str, body: bytes) -> None:
        try:
            self._pass_on(hook, body)
        except _RefusalError as refusal:
            self._warn(refusal)

    def _warn(self, refusal: _RefusalError) -> None:
        self._throttled_log.warn(f"ignored a post to the http source: {refusal}")

    def _has_token(self, request: web.BaseRequest) -> bool:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            # VerneMQ cannot add a header. A plus in a token is a plus, not a space.
            token = request.query.get("token", "").replace(" ", "+")
        return hmac.compare_digest(
            token.strip().encode(errors="replace"), self._token.value.encode()
        )
