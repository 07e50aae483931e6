"""Checks the login before a page is served.

The cookie is a random token, and the database holds only its hash. A form carries a token that is
derived from the cookie, so another site cannot submit it. Each user has a rate limit.
"""

import hmac
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler

from meterd.receiver.context import Service
from meterd.receiver.errors import RequestError
from meterd.receiver.store.attempts import take_attempt
from meterd.receiver.store.users import LoginSession, User, find_login
from meterd.receiver.web.rendering import link, render, wants_page
from meterd.receiver.web.state import (
    CLIENT_ADDRESS,
    CONTEXT,
    LEDGER_MONITOR,
    SERVICE,
    WORK_LIMITER,
    identify,
)
from meterd.trail.events import Context, Kind, Point

_PAGES_PER_MINUTE = 300
# The address, the name, and how the paths of the pages below it begin.
_STAFF_PAGES = [
    ("/", "Contracts", "/contract"),
    ("/month", "Month-end", "/month"),
    ("/ledger", "Ledger", "/ledger"),
]


@dataclass(frozen=True)
class PageRequest:
    """A request by a user who is logged in. Its methods block."""

    request: web.Request
    service: Service
    user: User

    @property
    def context(self) -> Context:
        return self.request[CONTEXT]

    def text(self, name: str) -> str:
        """A query parameter, or "". It has no NUL or lone surrogate, so any database takes it."""
        return self.request.query.get(name, "").replace("\0", "").encode(errors="replace").decode()

    def number(self, name: str, default: int) -> int:
        text = self.text(name) or str(default)
        if not (text.isascii() and text.isdecimal() and len(text) <= 15 and int(text) > 0):
            raise RequestError(400, f'"{name}" must be a number from 1')
        return int(text)

    def render(self, template: str, status: int = 200, **values: object) -> web.Response:
        return render(
            self.request,
            template,
            status,
            user=self.user,
            form_token=form_token(self.request),
            navigation=[
                (
                    address,
                    name,
                    self.request.path.startswith(section) or self.request.path == address,
                )
                for address, name, section in (_STAFF_PAGES if self.user.is_staff else ())
            ],
            alarms=_alarms(self.request.app) if self.user.is_staff else [],
            **values,
        )


View = Callable[[PageRequest], web.Response]


def user_page(view: View, *, queue: str = "page") -> Handler:
    """For staff and licensees alike, so `view` must check the contract. It runs in a thread."""

    async def handler(request: web.Request) -> web.Response:
        return await request.app[WORK_LIMITER].run(queue, partial(_serve, request, view))

    return handler


def staff_page(view: View) -> Handler:
    def checked(visit: PageRequest) -> web.Response:
        if not visit.user.is_staff:
            raise RequestError(403, "this page is for the vendor's staff")
        return view(visit)

    return user_page(checked)


def cookie_name(request: web.Request) -> str:
    """With the prefix, a browser lets no other host, and no plain HTTP, set the cookie."""
    return "__Host-meterd" if request[CLIENT_ADDRESS].secure else "meterd"


def cookie_of(request: web.Request) -> str:
    return request.cookies.get(cookie_name(request), "")


def form_token(request: web.Request, cookie: str | None = None) -> str:
    """Only a page that we gave to the holder of the cookie can know it."""
    key = (cookie or cookie_of(request)).encode(errors="replace")
    return hmac.digest(key, b"meterd form", "sha256").hex()


def current_login(request: web.Request) -> LoginSession | None:
    """Blocks."""
    service = request.app[SERVICE]
    with service.database.reading() as connection:
        login = find_login(connection, cookie_of(request), now=service.clock.now())
    if login:
        identify_login(request, login)
    return login


def identify_login(request: web.Request, login: LoginSession) -> None:
    name, contract = login.user.name, login.user.contract
    identify(
        request, session_id=login.id, user_id=name, user_name=name, tenant_identification=contract
    )


def redirect(path: str) -> web.Response:
    return web.Response(status=303, headers={"Location": path})


def _serve(request: web.Request, view: View) -> web.Response:
    service = request.app[SERVICE]
    if (login := current_login(request)) is None:
        if not wants_page(request):
            raise RequestError(401, "log in at /login first")
        service.trail.record(Kind.NOT_AUTHENTICATED, Point.EXCEPTION, request[CONTEXT])
        return redirect(link("/login", next=request.raw_path.removeprefix("/")))
    limits = {f"pages {login.user.name}": _PAGES_PER_MINUTE}
    if wait := take_attempt(service.database, limits, window=60, now=service.clock.now()):
        raise RequestError(429, "too many requests; wait a minute", retry_after=wait)
    return view(PageRequest(request, service, login.user))


def _alarms(app: web.Application) -> list[str]:
    """What stands in a banner above every page of the staff."""
    return app[SERVICE].trail.problems() + app[LEDGER_MONITOR].alarms()
