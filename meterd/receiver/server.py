"""The receiver's HTTP server."""

import asyncio
import contextlib
import logging
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler

from meterd import __version__, sdnotify
from meterd.errors import ConfigError, StorageError
from meterd.formats.envelope import MAX_BODY_BYTES, Call
from meterd.receiver import calls
from meterd.receiver.refusal import Refusal
from meterd.receiver.relay import Relay
from meterd.receiver.service import Service
from meterd.receiver.settings import Settings
from meterd.receiver.store.contracts import find_contract
from meterd.text import printable
from meterd.trail.events import Context, Kind, Point

log = logging.getLogger(__name__)

SERVICE = web.AppKey("service", Service)
_LARGE_TURNS = web.AppKey("large_turns", asyncio.Semaphore)
_LARGE_BYTES = 100_000
_BODY_SECONDS = 120
_THREADS = 16
_REFUSALS = {401: Kind.NOT_AUTHENTICATED, 403: Kind.NOT_AUTHORISED, 404: Kind.NOT_FOUND}


def build_app(service: Service) -> web.Application:
    app = web.Application(middlewares=[_errors], client_max_size=MAX_BODY_BYTES)
    app[SERVICE] = service
    # Large batches queue among themselves, which leaves threads free for everything else.
    app[_LARGE_TURNS] = asyncio.Semaphore(3)
    app.on_response_prepare.append(_mark)
    app.router.add_get("/healthz", _health)
    for call in Call:
        app.router.add_post(call.path, partial(_call, call))
    return app


async def serve(service: Service, settings: Settings) -> None:
    """Until SIGTERM or SIGINT."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS))
    for signum in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(signum, stop.set)
    loop.add_signal_handler(signal.SIGUSR1, service.trail.cut)
    relay = settings.upstream and Relay(service, settings.upstream)
    runner = web.AppRunner(build_app(service), access_log=None, shutdown_timeout=10)
    await runner.setup()
    with service.trail.action(Kind.START, version=__version__):
        await _listen(runner, *settings.listen)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(_feed_watchdog())]
        if relay:
            tasks.append(group.create_task(relay.run()))
        sdnotify.notify("READY=1")
        await stop.wait()
        sdnotify.notify("STOPPING=1")
        for task in tasks:
            task.cancel()
    with service.trail.action(Kind.STOP):
        await runner.cleanup()


def context_of(request: web.Request) -> Context:
    return Context(request_ip=request.remote, request_path=request.path)


async def _listen(runner: web.AppRunner, host: str, port: int) -> None:
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise ConfigError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another with --listen"
        ) from None
    log.info("listening on http://%s:%d/", *runner.addresses[0][:2])


async def _feed_watchdog() -> None:
    while interval := sdnotify.watchdog_interval():
        sdnotify.notify("WATCHDOG=1")
        await asyncio.sleep(interval)


async def _mark(_request: web.Request, response: web.StreamResponse) -> None:
    """Lets a site tell our refusals from those of a proxy on the way."""
    response.headers["Meterd-Receiver"] = "1"
    response.headers["Server"] = "meterd"


@web.middleware
async def _errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    trail, context = request.app[SERVICE].trail, context_of(request)
    try:
        return await handler(request)
    except Refusal as refusal:
        log.warning("refused %s from %s: %s", printable(request.path), request.remote, refusal)
        if kind := _REFUSALS.get(refusal.status):
            trail.record(kind, Point.EXCEPTION, context, error=refusal)
        headers = {"Retry-After": str(refusal.retry_after)} if refusal.retry_after else {}
        return web.Response(status=refusal.status, text=f"{refusal}\n", headers=headers)
    except StorageError as error:
        log.error("%s", error)
        trail.record(Kind.TECHNICAL_ERROR, Point.EXCEPTION, context, error=error)
        return web.Response(status=503, text="the receiver's database failed; try again later\n")


async def _health(request: web.Request) -> web.Response:
    def ask_database() -> None:
        with request.app[SERVICE].database.reading() as connection:
            find_contract(connection, "-")

    await asyncio.to_thread(ask_database)
    return web.Response(text="ok\n")


async def _call(call: Call, request: web.Request) -> web.Response:
    if (request.content_length or 0) > MAX_BODY_BYTES:
        raise Refusal(413, f"a body may hold {MAX_BODY_BYTES} bytes at most")
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            body = await request.read()
    except (TimeoutError, ConnectionError):
        raise Refusal(408, "the body did not arrive") from None
    large = len(body) > _LARGE_BYTES
    async with request.app[_LARGE_TURNS] if large else contextlib.nullcontext():
        answer = await asyncio.to_thread(
            calls.answer, request.app[SERVICE], call, request.headers, body, context_of(request)
        )
    return web.Response(body=answer.body, headers=answer.headers)
