"""What every request passes through: its id, the answer to any failure, and the safe headers."""

import asyncio
import logging
import time
from functools import partial
from http import HTTPStatus

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from meterd.base.text import printable
from meterd.errors import StorageError
from meterd.receiver.errors import RequestError
from meterd.receiver.health import public_cause
from meterd.receiver.store.loaders import without_secret
from meterd.receiver.web.client_address import client_address_of
from meterd.receiver.web.rendering import is_api, render, wants_page
from meterd.receiver.web.state import (
    CLIENT_ADDRESS,
    CONTEXT,
    METRICS,
    SERVICE,
    SETTINGS,
    WORK_LIMITER,
)
from meterd.trail.events import Context, Kind, Point

log = logging.getLogger("meterd.receiver.web.guards")

_BODY_SECONDS = 120
_REFUSALS = {401: Kind.NOT_AUTHENTICATED, 403: Kind.NOT_AUTHORISED, 404: Kind.NOT_FOUND}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; "
    "img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "X-Robots-Tag": "noindex",
    "Cache-Control": "no-store",
    # Lets a site tell our refusals from those of a proxy on the way.
    "Meterd-Receiver": "1",
}


@web.middleware
async def handle_request(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Puts every 401, 403, 404 and technical error on the trail, whichever route it came from."""
    started = time.monotonic()
    caller = request[CLIENT_ADDRESS] = client_address_of(
        request, request.app[SETTINGS].trusted_proxies
    )
    path = printable(without_secret(request.path))
    address = str(caller.address) if caller.address else None
    request[CONTEXT] = Context(request_ip=address, request_path=path)
    kind, cause = None, None
    try:
        response = await handler(request)
    except RequestError as refusal:
        level = logging.DEBUG if refusal.status == 404 else logging.WARNING
        log.log(level, "refused %s from %s: %s", path, caller.address, refusal)
        response, cause = _failure(request, refusal.status, str(refusal)), str(refusal)
        if refusal.retry_after:
            response.headers["Retry-After"] = str(refusal.retry_after)
    except web.HTTPException as error:
        text = "there is nothing at this address" if error.status == 404 else error.reason.lower()
        response = _failure(request, error.status, text)
        response.headers.update(
            {name: error.headers[name] for name in ("Allow", "Location") if name in error.headers}
        )
    except StorageError as error:
        log.error("%s", error)
        kind, cause = Kind.TECHNICAL_ERROR, str(error)
        response = _failure(request, 503, public_cause(error))
    except Exception as error:
        log.exception("request %s to %s failed", request[CONTEXT].request_id, path)
        kind, cause = Kind.TECHNICAL_ERROR, type(error).__name__
        response = _failure(request, 500, "the receiver failed; its log has the cause")
    if kind := kind or _REFUSALS.get(response.status):
        record = partial(request.app[SERVICE].trail.record, kind, Point.EXCEPTION, request[CONTEXT])
        await request.app[WORK_LIMITER].run("record", partial(record, error=cause))
    resource, metrics = request.match_info.route.resource, request.app[METRICS]
    route = resource.canonical if resource else "unknown"
    metrics.requests.labels(route, response.status).inc()
    metrics.seconds.labels(route).observe(time.monotonic() - started)
    return response


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "meterd"
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    if response.status == 401 and is_api(request):
        scheme = "Bearer" if request.path.startswith("/api/billing/") else "Basic"
        response.headers.setdefault("WWW-Authenticate", f'{scheme} realm="meterd"')
    if CONTEXT in request:
        response.headers["X-Request-Id"] = request[CONTEXT].request_id
        if request[CLIENT_ADDRESS].secure:
            response.headers["Strict-Transport-Security"] = "max-age=31536000"


async def read_body(request: web.Request, max_bytes: int) -> bytes:
    too_large = RequestError(413, f"a body may hold {max_bytes} bytes at most")
    if (request.content_length or 0) > max_bytes:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            while chunk := await request.content.readany():
                body += chunk
                if len(body) > max_bytes:
                    raise too_large
    except (TimeoutError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise RequestError(408, "the body did not arrive") from None
    return bytes(body)


def protocol_log() -> logging.Logger:
    """For aiohttp, whose errors quote a malformed request, with any cookie or secret URL in it."""
    logger = logging.getLogger("meterd.receiver.http")
    logger.addFilter(_without_request)
    return logger


def _without_request(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    if isinstance(error, HttpProcessingError | web.RequestPayloadError):
        log.debug("a malformed request: %s", type(error).__name__)
        return False
    return True


def _failure(request: web.Request, status: int, message: str) -> web.Response:
    if not wants_page(request):
        return web.Response(status=status, text=f"{message}\n")
    return render(request, "failure.html", status, title=HTTPStatus(status).phrase, message=message)
