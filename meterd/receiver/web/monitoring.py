"""`/healthz`, `/metrics`, and the list of the trail's MSGIDs."""

from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from meterd.receiver.errors import RequestError
from meterd.receiver.web.client_address import client_address_of
from meterd.receiver.web.middleware import protocol_log
from meterd.receiver.web.state import CLIENT_ADDRESS, HEALTH, METRICS, SETTINGS, WORK_LIMITER
from meterd.trail.events import list_kinds

routes = web.RouteTableDef()


@routes.get("/healthz")
async def _health(request: web.Request) -> web.Response:
    await request.app[WORK_LIMITER].run("health", request.app[HEALTH].require)
    return web.Response(text="ok\n")


@routes.get("/metrics")
async def _metrics(request: web.Request) -> web.Response:
    settings = request.app[SETTINGS]
    if settings.metrics_listen:
        raise RequestError(404, "the metrics are served at metrics_listen")
    if not request[CLIENT_ADDRESS].is_in(settings.metrics_from):
        raise RequestError(
            403, "this caller may not read the metrics; see metrics_from and metrics_listen"
        )
    return await _scrape(request.app)


def metrics_app(app: web.Application) -> web.Application:
    """Serves `app`'s metrics on a port of their own, to which no reverse proxy leads."""

    async def handler(request: web.Request) -> web.Response:
        if not client_address_of(request, ()).is_in(app[SETTINGS].metrics_from):
            raise web.HTTPForbidden(text="this caller may not read the metrics; see metrics_from\n")
        return await _scrape(app)

    own = web.Application(handler_args={"logger": protocol_log()})
    own.router.add_get("/metrics", handler)
    return own


async def _scrape(app: web.Application) -> web.Response:
    body = await app[WORK_LIMITER].run("health", partial(generate_latest, app[METRICS].registry))
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


@routes.get("/trail/msgids")
async def _msgids(_request: web.Request) -> web.Response:
    return web.json_response(list_kinds())
