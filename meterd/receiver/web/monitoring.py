"""`/healthz`, `/metrics`, and the list of the trail's MSGIDs."""

import asyncio

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from meterd.receiver.errors import RequestError
from meterd.receiver.store.contracts import find_contract
from meterd.receiver.web.state import CLIENT_ADDRESS, METRICS, SERVICE, SETTINGS
from meterd.trail.events import list_kinds

routes = web.RouteTableDef()


@routes.get("/healthz")
async def _health(request: web.Request) -> web.Response:
    def ask_database() -> None:
        with request.app[SERVICE].database.reading() as connection:
            find_contract(connection, "-")

    await asyncio.to_thread(ask_database)
    return web.Response(text="ok\n")


@routes.get("/metrics")
async def _metrics(request: web.Request) -> web.Response:
    if not request[CLIENT_ADDRESS].is_in(request.app[SETTINGS].metrics_from):
        raise RequestError(403, "this address may not read the metrics; add it to metrics_from")
    body = await asyncio.to_thread(generate_latest, request.app[METRICS].registry)
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


@routes.get("/trail/msgids")
async def _msgids(_request: web.Request) -> web.Response:
    return web.json_response(list_kinds())
