"""The receiver's HTTP server: its routes, its background tasks, and its signals."""

import asyncio
import gc
import logging
import signal
import ssl
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from meterd import __version__
from meterd.base import sdnotify
from meterd.errors import ConfigError
from meterd.formats.envelope import MAX_BODY_BYTES
from meterd.ledger.monitor import LedgerMonitor
from meterd.receiver.billing_api import routes as billing_api
from meterd.receiver.context import Service
from meterd.receiver.figures import keep_sums_current
from meterd.receiver.health import Health
from meterd.receiver.ledger_api import page as ledger_page
from meterd.receiver.ledger_api import routes as ledger_api
from meterd.receiver.metrics import Metrics
from meterd.receiver.relay import Relay
from meterd.receiver.settings import Settings, TlsSettings, WebSettings
from meterd.receiver.settings_diff import record_changes
from meterd.receiver.web import (
    contracts,
    downloads,
    loader,
    login,
    middleware,
    monitoring,
    months,
    protocol,
    rendering,
    statements,
)
from meterd.receiver.web.certificate import renew_certificate, server_context
from meterd.receiver.web.state import (
    HEALTH,
    LEDGER_MONITOR,
    LOADS,
    METRICS,
    SERVICE,
    SETTINGS,
    WORK_LIMITER,
    WorkLimiter,
)
from meterd.trail.events import Kind

log = logging.getLogger("meterd.receiver.server")

_PAGES = (rendering, login, contracts, months, statements, downloads, loader, ledger_page)


def build_app(service: Service, settings: WebSettings | None = None) -> web.Application:
    app = web.Application(
        middlewares=[middleware.handle_request],
        client_max_size=MAX_BODY_BYTES,
        handler_args={"auto_decompress": False, "logger": middleware.protocol_log()},
    )
    app[SERVICE] = service
    app[SETTINGS] = settings or WebSettings()
    app[WORK_LIMITER] = WorkLimiter()
    app[LOADS] = Counter()
    app[HEALTH] = Health(service)
    app[METRICS] = Metrics(service, app[SETTINGS].pages.overdue_after, app[HEALTH])
    app[LEDGER_MONITOR] = LedgerMonitor(service.ledger)
    app[METRICS].registry.register(app[LEDGER_MONITOR])
    service.trail.sinks.append(app[METRICS])
    app.on_response_prepare.append(middleware.add_headers)
    for part in (protocol, monitoring, ledger_api, billing_api, *_PAGES):
        app.add_routes(part.routes)
    return app


async def serve(service: Service, settings: Settings) -> None:
    """Until SIGTERM or SIGINT."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(WorkLimiter.THREADS))
    # A small upload gives up the GIL at every query, and must not wait long to have it back.
    sys.setswitchinterval(0.001)
    # A batch makes tens of thousands of tuples and no cycles, so collecting as it goes is waste.
    gc.set_threshold(100_000)
    tls = server_context(settings.web.tls) if settings.web.tls else None
    for signum in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(signum, stop.set)
    loop.add_signal_handler(signal.SIGUSR1, loop.run_in_executor, None, service.trail.cut)
    loop.add_signal_handler(
        signal.SIGHUP, loop.run_in_executor, None, _reload, service, tls, settings.web.tls
    )
    relay = settings.upstream and Relay(service, settings.upstream)
    runner = web.AppRunner(build_app(service, settings.web), access_log=None, shutdown_timeout=10)
    metrics = web.AppRunner(monitoring.metrics_app(runner.app), access_log=None, shutdown_timeout=1)
    await runner.setup()
    await metrics.setup()
    async with service.action(Kind.START, version=__version__):
        await asyncio.to_thread(record_changes, service, settings)
        if settings.web.metrics_listen:
            await _listen(metrics, *settings.web.metrics_listen, None, "in metrics_listen")
        await _listen(runner, *settings.listen, tls, "with --listen")
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(_feed_watchdog()), group.create_task(keep_sums_current(service))]
        tasks.append(group.create_task(runner.app[LEDGER_MONITOR].run(settings.ledger)))
        if relay:
            tasks.append(group.create_task(relay.run()))
        sdnotify.notify("READY=1")
        await stop.wait()
        sdnotify.notify("STOPPING=1")
        for task in tasks:
            task.cancel()
    async with service.action(Kind.STOP):
        await metrics.cleanup()
        await runner.cleanup()


async def _listen(
    runner: web.AppRunner, host: str, port: int, tls: ssl.SSLContext | None, where: str
) -> None:
    try:
        await web.TCPSite(runner, host, port, ssl_context=tls).start()
    except OSError as error:
        raise ConfigError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another {where}"
        ) from None
    log.info("listening on %s://%s:%d/", "https" if tls else "http", *runner.addresses[0][:2])


def _reload(service: Service, context: ssl.SSLContext | None, files: TlsSettings | None) -> None:
    if context is None or files is None:
        log.info("SIGHUP reloads only a TLS certificate; restart to change other settings")
        return
    try:
        with service.trail.action(Kind.CONFIG_RELOAD, keys="tls"):
            renew_certificate(context, files)
    except ConfigError as error:
        log.error("%s; the old certificate stays in use", error)
    else:
        log.info("reloaded the TLS certificate")


async def _feed_watchdog() -> None:
    while interval := sdnotify.watchdog_interval():
        sdnotify.notify("WATCHDOG=1")
        await asyncio.sleep(interval)
