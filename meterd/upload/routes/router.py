"""Tries each way out in turn, until one reaches the receiver.

The receiver marks every reply with a header. An answer without it is a proxy's error page or some
other stranger's, so that route has not worked. The mark proves nothing: only a receipt does.

aiohttp is imported at the first request, so that a sidecar which never uploads stays small.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.errors import UploadError
from meterd.upload.routes.discovery import Wpad
from meterd.upload.routes.route import RECEIVER_MARK, Failure, Route
from meterd.upload.routes.settings import RouteSettings
from meterd.upload.transport import Reply

if TYPE_CHECKING:
    from meterd.upload.routes.request import Request

# A backlog goes in many batches, and each would otherwise wait for the same dead proxy.
REMEMBER_SECONDS = 300

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Worked:
    url: str
    route: Route
    at: float


class Router:
    """A `Transport`. It holds no connection between calls, and needs no closing."""

    def __init__(self, settings: RouteSettings, *, wpad: Wpad | None = None) -> None:
        self._settings = settings
        self._wpad = wpad or Wpad()
        self._worked: _Worked | None = None

    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        """The receiver's reply, or a stranger's if that is what the last route brought.

        The stranger's `route` also says what became of the other routes.
        """
        from meterd.upload.routes.request import Request

        request = Request("POST", url, headers, body)
        outcomes: list[Reply | Failure] = []
        async with aclosing(self._steps(url)) as steps:
            async for step in steps:
                outcome = await self._try(request, step)
                if isinstance(step, Route) and isinstance(outcome, Reply) and _is_marked(outcome):
                    self._remember(url, step)
                    for earlier in outcomes:
                        log.warning("%s; used %s instead", _as_failure(earlier), step)
                    return outcome
                self._worked = None
                outcomes.append(outcome)
        return _last_word(outcomes)

    async def check(self, url: str) -> list[CheckResult]:
        """Tries every route with a GET. One that fails is only a warning while another works."""
        from meterd.upload.routes.plan import plan
        from meterd.upload.routes.request import Request

        request = Request("GET", url, {"Cache-Control": "no-cache"})
        steps = [step async for step in plan(url, self._settings, self._wpad)]
        outcomes = await asyncio.gather(*(self._try(request, step) for step in steps))
        bad = CheckStatus.WARNING if any(map(_is_marked, outcomes)) else CheckStatus.FAILED
        return [_finding(outcome, bad) for outcome in outcomes]

    async def _steps(self, url: str) -> AsyncGenerator[Route | Failure, None]:
        from meterd.upload.routes.plan import plan

        recent = self._recent_route(url)
        if recent:
            yield recent
        else:
            self._worked = None
        async with aclosing(plan(url, self._settings, self._wpad)) as steps:
            async for step in steps:
                if step != recent:
                    yield step

    async def _try(self, request: "Request", step: Route | Failure) -> Reply | Failure:
        from meterd.upload.routes.request import attempt

        if isinstance(step, Failure):
            return step
        try:
            return await attempt(request, step, self._settings)
        except UploadError as error:
            return Failure(str(step), str(error), error.status)

    def _recent_route(self, url: str) -> Route | None:
        worked = self._worked
        if worked and worked.url == url and time.monotonic() - worked.at < REMEMBER_SECONDS:
            return worked.route
        return None

    def _remember(self, url: str, route: Route) -> None:
        self._worked = self._worked or _Worked(url, route, time.monotonic())


def _is_marked(outcome: Reply | Failure) -> bool:
    return isinstance(outcome, Reply) and RECEIVER_MARK in outcome.headers


def _as_failure(outcome: Reply | Failure) -> Failure:
    if isinstance(outcome, Failure):
        return outcome
    wait = outcome.headers.get("retry-after", "").strip()
    return Failure(
        outcome.route,
        f"HTTP {outcome.status} from something that is not the receiver; "
        "check the receiver's URL, and that any proxy allows and can reach it",
        outcome.status,
        float(wait) if wait.isascii() and wait.isdecimal() and len(wait) < 10 else None,
    )


def _last_word(outcomes: list[Reply | Failure]) -> Reply:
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


def _finding(outcome: Reply | Failure, bad: CheckStatus) -> CheckResult:
    if isinstance(outcome, Failure) or not _is_marked(outcome):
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
