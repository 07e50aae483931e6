"""Tries each route in turn, until one reaches the receiver.

The order is: the configured proxies, the PAC files, the environment, and WPAD. Each of these is
consulted only when the routes before it have failed. A direct connection is made only if the
administrator's own PAC file says so, or if no proxy was configured at all.

The receiver puts a header on every reply. An answer without it comes from something else, such as a
proxy's error page, so that route has not worked. The header proves nothing: only a receipt does.

aiohttp is imported at the first request, so that a sidecar which never uploads stays small.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.errors import UploadError
from meterd.upload.routes.discovery import Wpad, environment_route
from meterd.upload.routes.route import RECEIVER_HEADER, Route, RouteFailure
from meterd.upload.routes.settings import RouteSettings
from meterd.upload.transport import Reply

if TYPE_CHECKING:
    from meterd.upload.routes.request import Request

# A backlog goes in many batches, and each would otherwise wait for the same dead proxy.
REMEMBER_SECONDS = 300

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _WorkingRoute:
    """The route that last reached a URL, and when it first did."""

    url: str
    route: Route
    at: float


class Router:
    """A `Transport` that tries each route. It holds no connection between calls."""

    def __init__(self, settings: RouteSettings, *, wpad: Wpad | None = None) -> None:
        self._settings = settings
        self._wpad = wpad or Wpad()
        self._working: _WorkingRoute | None = None

    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        """The receiver's reply, or else the answer that something else gave on the last route.

        In the second case, the reply's `route` also says why the other routes failed.
        """
        from meterd.upload.routes.request import Request

        request = Request("POST", url, headers, body)
        outcomes: list[Reply | RouteFailure] = []
        async with aclosing(self._recent_route_first(url)) as steps:
            async for step in steps:
                outcome = await self._try(request, step)
                if (
                    isinstance(step, Route)
                    and isinstance(outcome, Reply)
                    and _is_from_receiver(outcome)
                ):
                    self._remember(url, step)
                    for earlier in outcomes:
                        log.warning("%s; used %s instead", _as_failure(earlier), step)
                    return outcome
                self._working = None
                outcomes.append(outcome)
        return _last_reply_or_raise(outcomes)

    async def check(self, url: str) -> list[CheckResult]:
        """Tries every route with a GET. One that fails is only a warning while another works."""
        from meterd.upload.routes.request import Request

        request = Request("GET", url, {"Cache-Control": "no-cache"})
        steps = [step async for step in _plan(url, self._settings, self._wpad)]
        outcomes = await asyncio.gather(*(self._try(request, step) for step in steps))
        bad = CheckStatus.WARNING if any(map(_is_from_receiver, outcomes)) else CheckStatus.FAILED
        return [_check_result(outcome, bad) for outcome in outcomes]

    async def _recent_route_first(self, url: str) -> AsyncGenerator[Route | RouteFailure, None]:
        recent = self._recent_route(url)
        if recent:
            yield recent
        else:
            self._working = None
        async with aclosing(_plan(url, self._settings, self._wpad)) as steps:
            async for step in steps:
                if step != recent:
                    yield step

    async def _try(self, request: "Request", step: Route | RouteFailure) -> Reply | RouteFailure:
        from meterd.upload.routes.request import attempt

        if isinstance(step, RouteFailure):
            return step
        try:
            return await attempt(request, step, self._settings)
        except UploadError as error:
            return RouteFailure(str(step), str(error), error.status)

    def _recent_route(self, url: str) -> Route | None:
        working = self._working
        if working and working.url == url and time.monotonic() - working.at < REMEMBER_SECONDS:
            return working.route
        return None

    def _remember(self, url: str, route: Route) -> None:
        self._working = self._working or _WorkingRoute(url, route, time.monotonic())


async def _plan(
    url: str, settings: RouteSettings, wpad: Wpad
) -> AsyncGenerator[Route | RouteFailure, None]:
    """Never empty. A source that could not give its routes appears as a Failure."""
    tried: set[str] = set()
    async for step in _all_routes(url, settings, wpad):
        if isinstance(step, Route):
            address = step.proxy.url.lower() if step.proxy else "direct"
            has_own_login = step.proxy is not None and step.proxy.user is not None
            if address in tried and not has_own_login:
                continue
            tried.add(address)
        yield step


async def _all_routes(
    url: str, settings: RouteSettings, wpad: Wpad
) -> AsyncIterator[Route | RouteFailure]:
    from meterd.upload.routes.pac import pac_routes

    for proxy in settings.proxies:
        yield Route(proxy)
    for location in settings.pac_files:
        for step in await pac_routes(location, url, settings):
            yield step
    configured = bool(settings.proxies or settings.pac_files)
    if settings.autodiscovery:
        async for step in _discovered_routes(url, settings, wpad, allow_direct=not configured):
            yield step
    elif not configured:
        yield Route()


async def _discovered_routes(
    url: str, settings: RouteSettings, wpad: Wpad, *, allow_direct: bool
) -> AsyncIterator[Route | RouteFailure]:
    from meterd.upload.routes.pac import pac_routes

    steps: list[Route | RouteFailure] = []
    chosen = environment_route(url)
    if chosen and _is_direct(chosen):
        steps = [chosen]
    else:
        if chosen:
            allow_direct = False
            yield chosen
        async for location, address in wpad.servers():
            steps += await pac_routes(location, url, settings, address)
            if any(isinstance(step, Route) for step in steps):
                break
        else:
            steps.append(Route())
    for step in steps:
        if allow_direct or not _is_direct(step):
            yield step


def _is_direct(step: Route | RouteFailure) -> bool:
    return isinstance(step, Route) and step.proxy is None


def _is_from_receiver(outcome: Reply | RouteFailure) -> bool:
    return isinstance(outcome, Reply) and RECEIVER_HEADER in outcome.headers


def _as_failure(outcome: Reply | RouteFailure) -> RouteFailure:
    if isinstance(outcome, RouteFailure):
        return outcome
    wait = outcome.headers.get("retry-after", "").strip()
    return RouteFailure(
        outcome.route,
        f"HTTP {outcome.status} from something that is not the receiver; "
        "check the receiver's URL, and that any proxy allows and can reach it",
        outcome.status,
        float(wait) if wait.isascii() and wait.isdecimal() and len(wait) < 10 else None,
    )


def _last_reply_or_raise(outcomes: list[Reply | RouteFailure]) -> Reply:
    failures = [_as_failure(outcome) for outcome in outcomes]
    if isinstance(last := outcomes[-1], Reply):
        before = "".join(f" [after {failure}]" for failure in failures[:-1])
        return replace(last, route=last.route + before)
    answered = next((failure for failure in reversed(failures) if failure.status), failures[-1])
    raise UploadError(
        "no route reached the receiver: " + " | ".join(map(str, failures)),
        status=answered.status,
        retry_after=answered.retry_after,
    )


def _check_result(outcome: Reply | RouteFailure, bad: CheckStatus) -> CheckResult:
    if isinstance(outcome, RouteFailure) or not _is_from_receiver(outcome):
        failure = _as_failure(outcome)
        return CheckResult(bad, failure.subject, failure.cause)
    if outcome.status == 200:
        return CheckResult(CheckStatus.OK, outcome.route, "reaches the receiver")
    return CheckResult(
        CheckStatus.WARNING,
        outcome.route,
        f"reaches the receiver, which answers HTTP {outcome.status}; "
        "check its URL, or tell whoever runs it",
    )
