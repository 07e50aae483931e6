"""Serves `/metrics` for Prometheus, and `/healthz`.

Both are calculated for each request by `read_status`, as `meterd status` is. The daemon imports
this module only if `monitoring.listen` is set, to save the memory of a web server.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from meterd.errors import ConfigError, MeterdError
from meterd.sidecar.site import Site
from meterd.sidecar.status import Status, read_status
from meterd.sidecar.status_socket import DaemonState
from meterd.trail.api import Trail
from meterd.trail.events import Context, Kind, Point


@contextlib.asynccontextmanager
async def serving_metrics(
    address: tuple[str, int], trail: Trail, snapshot: Callable[[], tuple[Site, DaemonState]]
) -> AsyncIterator[None]:
    async def answer(request: web.Request) -> web.Response:
        site, daemon = snapshot()
        try:
            status = await asyncio.to_thread(read_status, site, daemon)
        except MeterdError as error:
            return web.Response(status=503, text=f"{error}\n")
        if request.path == "/metrics":
            body = generate_latest(_Metrics(status, daemon))
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
        text = "".join(f"{problem}\n" for problem in status.problems)
        return web.Response(status=503 if text else 200, text=text or "ok\n")

    async def unknown(request: web.Request) -> web.Response:
        context = Context(request_ip=request.remote, request_path=request.path)
        trail.record(Kind.NOT_FOUND, Point.EXCEPTION, context)
        raise web.HTTPNotFound

    app = web.Application()
    app.add_routes([web.get("/metrics", answer), web.get("/healthz", answer)])
    app.router.add_route("*", "/{rest:.*}", unknown)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise ConfigError(
                f"cannot listen on {address[0]}:{address[1]}: {error.strerror}; "
                "change monitoring.listen in meterd.yaml"
            ) from None
        yield
    finally:
        await runner.cleanup()


class _Metrics(Collector):
    """The Prometheus collector of one request's metrics."""

    def __init__(self, status: Status, daemon: DaemonState) -> None:
        self._status = status
        self._live = daemon

    def collect(self) -> Iterator[Metric]:
        status, daemon = self._status, self._live
        upload, licence = status.upload, status.licence_status.licence
        gauges = {
            "sessions_active": (daemon.active, "Sessions that are counted"),
            "sessions_prestarted": (daemon.prestarted, "Sessions that have made no request"),
            "source_exact": (daemon.exact, "1 if the count is exact, 0 if approximate"),
            "blind": (daemon.blind is not None, "1 while the broker cannot be seen"),
            "source_problems": (len(daemon.source_problems), "Problems that the source reports"),
            "lines_pending": (status.pending, "Lines that the receiver has not confirmed"),
            "lines_held": (daemon.held, "Lines that could not be written to disk"),
            "upload_failing": (bool(upload.upload_error), "1 if the last upload failed"),
            "last_upload_timestamp_seconds": (upload.last_upload, "When an upload last succeeded"),
            "next_upload_timestamp_seconds": (status.next_upload, "When the next upload is due"),
            "clock_skew_seconds": (upload.skew, "This clock minus the receiver's"),
            "licence_limit": (licence.limit if licence else None, "Sessions that are allowed"),
            "problems": (len(status.problems), "Problems that need attention; see meterd status"),
        }
        for name, (value, description) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"meterd_{name}", description, value)
        yield CounterMetricFamily(
            "meterd_lines_signed", "Lines signed since the start", daemon.lines_signed
        )
        yield CounterMetricFamily(
            "meterd_lines_rejected", "Lines that the receiver rejected", upload.rejected_in_all
        )
        yield CounterMetricFamily(
            "meterd_trail_dropped", "Trail records that an output left out", daemon.trail_dropped
        )
