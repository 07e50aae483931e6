"""The routes of the upload protocol."""

import asyncio
from functools import partial

from aiohttp import web

from meterd.formats.envelope import MAX_BODY_BYTES, Call
from meterd.formats.invitation import KEYS_PATH
from meterd.receiver import handlers
from meterd.receiver.errors import RequestError
from meterd.receiver.web.middleware import read_body
from meterd.receiver.web.state import CONTEXT, SERVICE, WORK_LIMITER

_LARGE_BYTES = 100_000
# In a longer queue, a site would give up before its turn, and the work would earn no receipt.
_MAX_WAITING_BATCHES, _BUSY_SECONDS = 100, 600


async def _call(call: Call, request: web.Request) -> web.Response:
    body = await read_body(request, MAX_BODY_BYTES)
    work = partial(
        handlers.answer, request.app[SERVICE], call, request.headers, body, request[CONTEXT]
    )
    large = len(body) > _LARGE_BYTES
    if large and request.app[WORK_LIMITER].unfinished["batch"] >= _MAX_WAITING_BATCHES:
        raise RequestError(503, "the receiver is busy; try again later", retry_after=_BUSY_SECONDS)
    answer = await (
        request.app[WORK_LIMITER].run("batch", work) if large else asyncio.to_thread(work)
    )
    return web.Response(body=answer.body, headers=answer.headers)


async def _keys(request: web.Request) -> web.Response:
    """A site's transport only posts, so this takes both methods."""
    return web.Response(text=request.app[SERVICE].identity.public.pem())


routes = [
    *(web.post(call.path, partial(_call, call)) for call in Call),
    web.get(KEYS_PATH, _keys),
    web.post(KEYS_PATH, _keys),
]
