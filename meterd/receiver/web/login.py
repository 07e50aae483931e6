"""Logging in and out.

Wrong passwords are limited by address and by name. An unknown name takes as long as a known one and
gets the same answer, so the form does not reveal who has an account.
"""

import hmac
import re
import secrets
from collections.abc import Mapping
from functools import partial
from urllib.parse import parse_qsl

from aiohttp import web

from meterd.base.clock import format_duration
from meterd.receiver.errors import RequestError
from meterd.receiver.passwords import password_bytes, password_matches
from meterd.receiver.store import users
from meterd.receiver.store.attempts import refund_attempt, take_attempt
from meterd.receiver.web.auth import (
    cookie_name,
    cookie_of,
    current_login,
    form_token,
    identify_login,
    redirect,
)
from meterd.receiver.web.middleware import read_body
from meterd.receiver.web.rendering import render
from meterd.receiver.web.state import (
    CLIENT_ADDRESS,
    CONTEXT,
    SERVICE,
    SETTINGS,
    WORK_LIMITER,
    identify,
)
from meterd.trail.events import Kind

routes = web.RouteTableDef()

_MAX_FORM_BYTES = 16 << 10
_WINDOW_SECONDS = 600
_GUESSES_PER_ADDRESS = 10
# Higher, so that guesses from one address cannot lock a user out.
_GUESSES_PER_NAME = 50
# What may follow the "/" of a path on this host. A second slash would name another host.
_OWN_PAGE = re.compile(r"[a-z][!-~]*")


@routes.get("/login")
async def _show(request: web.Request) -> web.Response:
    return _form(request, {"next": request.query.get("next", "")})


@routes.post("/login")
async def _submit(request: web.Request) -> web.Response:
    fields = await _read_form(request)
    try:
        _check_origin(request, fields)
        cookie = await request.app[WORK_LIMITER].run("login", partial(_log_in, request, fields))
    except RequestError as refusal:
        return _form(request, fields, refusal)
    page = fields.get("next", "")
    response = redirect(f"/{page}" if _OWN_PAGE.fullmatch(page) else "/")
    _set_cookie(request, response, cookie)
    return response


@routes.post("/logout")
async def _leave(request: web.Request) -> web.Response:
    _check_origin(request, await _read_form(request))
    await request.app[WORK_LIMITER].run("page", partial(_log_out, request))
    response = redirect("/login")
    _set_cookie(request, response, secrets.token_urlsafe(32))
    return response


def _form(
    request: web.Request, fields: Mapping[str, str], refusal: RequestError | None = None
) -> web.Response:
    """A visitor gets a cookie that opens nothing, to which the form's token is tied."""
    cookie = cookie_of(request) or secrets.token_urlsafe(32)
    response = render(
        request,
        "login.html",
        refusal.status if refusal else 200,
        form_token=form_token(request, cookie),
        fields=fields,
        problem=refusal and str(refusal),
    )
    if not cookie_of(request):
        _set_cookie(request, response, cookie)
    if refusal and refusal.retry_after:
        response.headers["Retry-After"] = str(refusal.retry_after)
    return response


def _set_cookie(request: web.Request, response: web.Response, cookie: str) -> None:
    secure = request[CLIENT_ADDRESS].secure
    response.set_cookie(cookie_name(request), cookie, httponly=True, secure=secure, samesite="Lax")


async def _read_form(request: web.Request) -> dict[str, str]:
    return dict(parse_qsl((await read_body(request, _MAX_FORM_BYTES)).decode(errors="replace")))


def _check_origin(request: web.Request, fields: Mapping[str, str]) -> None:
    given = fields.get("token", "").encode()
    foreign = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
    genuine = cookie_of(request) and hmac.compare_digest(given, form_token(request).encode())
    if foreign or not genuine:
        raise RequestError(403, "the form is out of date, or cookies are blocked; try again")


def _log_in(request: web.Request, fields: Mapping[str, str]) -> str:
    service, name = request.app[SERVICE], users.normal_name(fields.get("name", "")) or ""
    database, now = service.database, service.clock.now()
    with database.reading() as connection:
        user = users.find_user(connection, name)
    # An unknown name may be a password in the wrong field, so it is neither recorded nor stored.
    if user:
        identify(request, user_id=name, user_name=name, tenant_identification=user.contract)
    limits = {
        f"login address {request[CLIENT_ADDRESS].network}": _GUESSES_PER_ADDRESS,
        f"login name {users.digest_of(name)[:8]}": _GUESSES_PER_NAME,
    }
    with service.trail.action(Kind.LOGIN, request[CONTEXT]) as outputs:
        if wait := take_attempt(database, limits, window=_WINDOW_SECONDS, now=now):
            text = f"too many wrong passwords; try again in {format_duration(wait)}"
            raise RequestError(429, text, retry_after=wait)
        password, begun = password_bytes(fields.get("password", "")), None
        if password_matches(password, user.password if user else None) and user:
            seconds = request.app[SETTINGS].pages.login_lasts.total_seconds()
            with database.writing() as connection:
                users.end_login(connection, cookie_of(request))
                begun = users.begin_login(connection, user, now=now, seconds=seconds)
        if begun is None:
            raise RequestError(401, "wrong name or password")
        refund_attempt(database, limits)
        cookie, login = begun
        identify_login(request, login)
        outputs.update(session=login.id)
    return cookie


def _log_out(request: web.Request) -> None:
    service = request.app[SERVICE]
    if current_login(request):
        with (
            service.trail.action(Kind.LOGOUT, request[CONTEXT]),
            service.database.writing() as connection,
        ):
            users.end_login(connection, cookie_of(request))
