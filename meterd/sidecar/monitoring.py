"""Serves `/metrics` for Prometheus, and `/healthz`.

Both are calculated for each request by `read_status`, as `meterd status` is. The server reads one
request's head, answers and closes. That is all that a scraper needs, and a web framework with a
metrics library would add a quarter to the sidecar's memory.

A port that is in use is no reason to stop metering. It is shown in the status, and tried again.
"""

import asyncio
import contextlib
import logging
import os
import re
from collections.abc import AsyncIterator, Callable, Iterator
from http import HTTPStatus

from meterd.sidecar.site import Site
from meterd.sidecar.status import Status, read_status
from meterd.sidecar.status_socket import DaemonState
from meterd.trail.api import Trail
from meterd.trail.events import Context, Kind, Point

log = logging.getLogger(__name__)

_REQUEST_LINE = re.compile(r"([A-Z]+) (?:https?://[^/ ]+)?(/[^ ?]*)(?:\?[^ ]*)? HTTP/1\.[01]\r?\n")
_MAX_HEAD_LINES = 100
_MAX_LINE_BYTES = 8192
_MAX_CONNECTIONS = 32
_REQUEST_SECONDS = 10
_LISTEN_AGAIN_SECONDS = 2

Snapshot = Callable[[], tuple[Site, DaemonState]]


@contextlib.asynccontextmanager
async def serving_metrics(
    address: tuple[str, int], trail: Trail, snapshot: Snapshot
) -> AsyncIterator["MetricsServer"]:
    server = MetricsServer(address, trail, snapshot)
    await server.listen()
    retrying = asyncio.create_task(server.keep_trying())
    try:
        yield server
    finally:
        retrying.cancel()
        server.close()


class MetricsServer:
    """The HTTP server of the two routes. `problem` says why it does not listen."""

    def __init__(self, address: tuple[str, int], trail: Trail, snapshot: Snapshot) -> None:
        self._address = address
        self._trail = trail
        self._snapshot = snapshot
        self._server: asyncio.Server | None = None
        self._connections: list[asyncio.StreamWriter] = []
        # Lines are written in the same pool of threads, so requests may take only one of them.
        self._one_at_a_time = asyncio.Lock()
        self.problem: str | None = None

    async def listen(self) -> None:
        host, port = self._address
        try:
            self._server = await asyncio.start_server(
                self._serve, host, port, limit=_MAX_LINE_BYTES
            )
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            problem = (
                f"cannot listen on {host}:{port}: {os.strerror(number) if number > 0 else error}; "
                "free that port, or change monitoring.listen in meterd.yaml"
            )
            if problem != self.problem:
                log.error("%s; metering goes on", problem)
            self.problem = problem
        else:
            self.problem = None

    async def keep_trying(self) -> None:
        while self._server is None:
            await asyncio.sleep(_LISTEN_AGAIN_SECONDS)
            await self.listen()

    def close(self) -> None:
        if self._server:
            self._server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.append(writer)
        for oldest in self._connections[:-_MAX_CONNECTIONS]:
            oldest.close()
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                request = await _read_request(reader)
            method, path = request or ("", "")
            peer = writer.get_extra_info("peername")
            status, text = await self._answer(method, path, peer[0] if peer else None)
            writer.write(_response(status, text, with_body=method != "HEAD"))
        except (OSError, asyncio.CancelledError):  # Python 3.11 logs a handler that is cancelled.
            pass
        finally:
            self._connections.remove(writer)
            writer.close()

    async def _answer(self, method: str, path: str, peer: str | None) -> tuple[HTTPStatus, str]:
        if not method:
            return HTTPStatus.BAD_REQUEST, "expected an HTTP request\n"
        if method not in ("GET", "HEAD") or path not in ("/metrics", "/healthz"):
            context = Context(request_ip=peer, request_path=path)
            self._trail.record(Kind.NOT_FOUND, Point.EXCEPTION, context)
            return HTTPStatus.NOT_FOUND, "only GET /metrics and GET /healthz are served\n"
        async with self._one_at_a_time:
            site, daemon = self._snapshot()
            status = await asyncio.to_thread(read_status, site, daemon)
        if path == "/metrics":
            return HTTPStatus.OK, "".join(_metrics(status, daemon))
        lines = [*(status.problems or ["ok"]), *(f"warning: {w}" for w in status.warnings)]
        code = HTTPStatus.SERVICE_UNAVAILABLE if status.problems else HTTPStatus.OK
        return code, "".join(f"{line}\n" for line in lines)


async def _read_request(reader: asyncio.StreamReader) -> tuple[str, str] | None:
    """The method and the path, or None if what came is not HTTP."""
    with contextlib.suppress(ValueError):  # A line is too long.
        if found := _REQUEST_LINE.fullmatch((await reader.readline()).decode("latin-1")):
            for _ in range(_MAX_HEAD_LINES):
                if not (await reader.readline()).strip():
                    return found[1], found[2]
    return None


def _response(status: HTTPStatus, text: str, *, with_body: bool) -> bytes:
    body = text.encode(errors="backslashreplace")
    version = "version=0.0.4; " if text.startswith("# HELP") else ""
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\n"
        f"Content-Type: text/plain; {version}charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + (body if with_body else b"")


def _metrics(status: Status, daemon: DaemonState) -> Iterator[str]:
    """In Prometheus's text format. A name that ends in `_total` is a counter's."""
    upload, licence = status.upload, status.licence_status.licence
    values: dict[str, tuple[float | None, str]] = {
        "sessions_active": (daemon.active, "Sessions that are counted"),
        "sessions_prestarted": (daemon.prestarted, "Sessions that have made no request"),
        "source_exact": (daemon.exact, "1 if the count is exact, 0 if approximate"),
        "blind": (daemon.blind is not None, "1 while the broker cannot be seen"),
        "source_problems": (len(daemon.source_problems), "Problems that the source reports"),
        "lines_pending": (status.pending, "Lines that the receiver has not confirmed"),
        "records_pending": (status.pending_records, "Coverage records that wait for upload"),
        "lines_held": (daemon.held, "Lines that could not be written to disk"),
        "upload_failing": (bool(upload.upload_error), "1 if the last upload failed"),
        "last_upload_timestamp_seconds": (upload.last_upload, "When an upload last succeeded"),
        "next_upload_timestamp_seconds": (status.next_upload, "When the next upload is due"),
        "clock_skew_seconds": (upload.skew, "This clock minus the receiver's"),
        "licence_limit": (licence.limit if licence else None, "Sessions that are allowed"),
        "problems": (len(status.problems), "Problems that need attention; see meterd status"),
        "warnings": (len(status.warnings), "Warnings that stop nothing; see meterd status"),
        "lines_signed_total": (daemon.lines_signed, "Lines signed since the start"),
        "lines_rejected_total": (upload.rejected_in_all, "Lines that the receiver rejected"),
        "trail_dropped_total": (daemon.trail_dropped, "Trail records that an output left out"),
    }
    for name, (value, description) in values.items():
        if value is not None:
            yield f"# HELP meterd_{name} {description}\n"
            yield f"# TYPE meterd_{name} {'counter' if name.endswith('_total') else 'gauge'}\n"
            yield f"meterd_{name} {float(value)}\n"
