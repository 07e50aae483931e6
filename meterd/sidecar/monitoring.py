"""`/metrics` for Prometheus, and `/healthz`."""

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
        site, live = snapshot()
        try:
            status = await asyncio.to_thread(read_status, site, live)
        except MeterdError as error:
            return web.Response(status=503, text=f"{error}\n")
        if request.path == "/metrics":
            body = generate_latest(_Metrics(status, live))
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
    def __init__(self, status: Status, live: DaemonState) -> None:
        self._status = status
        self._live = live

    def collect(self) -> Iterator[Metric]:
        status, live = self._status, self._live
        progress, licence = status.progress, status.standing.licence
        gauges = {
            "sessions_active": (live.active, "Sessions that are counted"),
            "sessions_prestarted": (live.prestarted, "Sessions that have made no request"),
            "source_exact": (live.exact, "1 if the count is exact, 0 if approximate"),
            "blind": (live.blind is not None, "1 while the broker cannot be seen"),
            "lines_pending": (status.pending, "Lines that the receiver has not confirmed"),
            "lines_held": (live.held, "Lines that could not be written to disk"),
            "upload_failing": (bool(progress.upload_error), "1 if the last upload failed"),
            "last_upload_timestamp_seconds": (progress.last_upload, "The last good upload"),
            "next_upload_timestamp_seconds": (status.next_upload, "When the next upload is due"),
            "clock_skew_seconds": (progress.skew, "This clock less the receiver's"),
            "licence_limit": (licence.limit if licence else None, "Sessions that are allowed"),
            "problems": (len(status.problems), "Things that need a person; see meterd status"),
        }
        for name, (value, description) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"meterd_{name}", description, value)
        yield CounterMetricFamily("meterd_lines_signed", "Since the start", live.lines_signed)
        yield CounterMetricFamily(
            "meterd_lines_rejected", "Named as damaged in receipts", progress.rejected_in_all
        )
        yield CounterMetricFamily(
            "meterd_trail_dropped", "Trail records that an output left out", live.trail_dropped
        )
