"""The guard in front of every page that needs a login."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler

from meterd.receiver.refusal import Refusal
from meterd.receiver.service import Service
from meterd.receiver.store.attempts import take_attempt
from meterd.receiver.store.users import Login, User, find_login
from meterd.receiver.web.rendering import link, render, wants_page
from meterd.receiver.web.state import CALLER, CONTEXT, LEDGER_MONITOR, SERVICE, TURNS, identify
from meterd.trail.events import Context, Kind, Point

_PAGES_PER_MINUTE = 300
# The address, the name, and how the paths of the pages below it begin.
_STAFF_PAGES = [("/", "Contracts", "/contract"), ("/ledger", "Ledger", "/ledger")]


@dataclass(frozen=True)
class Visit:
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
            raise Refusal(400, f'"{name}" must be a number from 1')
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


View = Callable[[Visit], web.Response]


def user_page(view: View, *, queue: str = "page") -> Handler:
    """For staff and licensees alike, so `view` must check the contract. It runs in a thread."""

    async def handler(request: web.Request) -> web.Response:
        return await request.app[TURNS].run(queue, partial(_visit, request, view))

    return handler


def staff_page(view: View) -> Handler:
    def checked(visit: Visit) -> web.Response:
        if not visit.user.is_staff:
            raise Refusal(403, "this page is for the vendor's staff")
        return view(visit)

    return user_page(checked)


def cookie_name(request: web.Request) -> str:
    """With the prefix, a browser lets no other host, and no plain HTTP, set the cookie."""
    return "__Host-meterd" if request[CALLER].secure else "meterd"


def cookie_of(request: web.Request) -> str:
    return request.cookies.get(cookie_name(request), "")


def form_token(request: web.Request, cookie: str | None = None) -> str:
    """Only a page that we gave to the holder of the cookie can know it."""
    key = (cookie or cookie_of(request)).encode(errors="replace")
    return hmac.digest(key, b"meterd form", "sha256").hex()


def current_login(request: web.Request) -> Login | None:
    """Blocks."""
    service = request.app[SERVICE]
    with service.database.reading() as connection:
        login = find_login(connection, cookie_of(request), now=service.clock.now())
    if login:
        identify_login(request, login)
    return login


def identify_login(request: web.Request, login: Login) -> None:
    name, contract = login.user.name, login.user.contract
    identify(
        request, session_id=login.id, user_id=name, user_name=name, tenant_identification=contract
    )


def redirect(path: str) -> web.Response:
    return web.Response(status=303, headers={"Location": path})


def _visit(request: web.Request, view: View) -> web.Response:
    service = request.app[SERVICE]
    if (login := current_login(request)) is None:
        if not wants_page(request):
            raise Refusal(401, "log in at /login first")
        service.trail.record(Kind.NOT_AUTHENTICATED, Point.EXCEPTION, request[CONTEXT])
        return redirect(link("/login", next=request.raw_path.removeprefix("/")))
    limits = {f"pages {login.user.name}": _PAGES_PER_MINUTE}
    if wait := take_attempt(service.database, limits, window=60, now=service.clock.now()):
        raise Refusal(429, "too many requests; wait a minute", retry_after=wait)
    return view(Visit(request, service, login.user))


def _alarms(app: web.Application) -> list[str]:
    """What stands in a banner above every page of the staff."""
    return app[SERVICE].trail.problems() + app[LEDGER_MONITOR].alarms()
