"""The billing API's routes.

A page names where the next one begins, not how many rows to skip. So no row is missed or given
twice when contracts or statements are added between two requests.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler

from meterd.base.text import printable
from meterd.formats.line import is_contract_id
from meterd.formats.statement import Statement, statement_id
from meterd.receiver.billing.export import described
from meterd.receiver.billing.months import parse_month
from meterd.receiver.billing.rows import read_rows
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.context import Service
from meterd.receiver.errors import RequestError
from meterd.receiver.store import contracts, statements, tokens
from meterd.receiver.store.attempts import take_attempt
from meterd.receiver.store.statements import StoredStatement
from meterd.receiver.store.tokens import Token
from meterd.receiver.web.rendering import link
from meterd.receiver.web.state import CONTEXT, SERVICE, WORK_LIMITER, identify
from meterd.trail.events import Kind

PREFIX = "/api/billing"

_PAGE_SIZE, _MAX_PAGE_SIZE = 100, 1000
_REQUESTS_PER_MINUTE = 600


@dataclass(frozen=True)
class _Call:
    """A request with a valid token. Its methods block."""

    request: web.Request
    service: Service
    token: Token

    def expect_only(self, *names: str) -> None:
        """A mistyped filter must not give more rows than were meant."""
        if unknown := sorted(self.request.query.keys() - names):
            raise RequestError(
                400, f'unknown parameter "{printable(unknown[0])}"; expected {", ".join(names)}'
            )

    def number(self, name: str, default: int, allowed: range) -> int:
        text = self.request.query.get(name, str(default))
        if not (text.isascii() and text.isdecimal() and len(text) < 19 and int(text) in allowed):
            raise RequestError(400, f'"{name}" must be a number from {allowed[0]} to {allowed[-1]}')
        return int(text)

    def page_size(self) -> int:
        return self.number("limit", _PAGE_SIZE, range(1, _MAX_PAGE_SIZE + 1))

    def contract(self) -> str | None:
        """The one that the query or the token names. A limited token learns of no other."""
        name = self.request.query.get("contract", self.token.contract)
        if self.token.contract not in (None, name):
            raise RequestError(403, "this token may read only its own contract")
        if name is not None:
            with self.service.database.reading() as connection:
                if contracts.find_contract(connection, name) is None:
                    raise RequestError(404, f'there is no contract "{printable(name)}"')
        return name

    def link_after(self, position: object) -> str:
        return link(self.request.path, **{**self.request.query, "after": position})


def _month(text: str) -> str:
    try:
        return parse_month(text)
    except ValueError as error:
        raise RequestError(400, str(error)) from None


def _month_end(call: _Call) -> object:
    call.expect_only("contract", "after", "limit")
    month, size = _month(call.request.match_info["month"]), call.page_size()
    contract, after, database = (
        call.contract(),
        call.request.query.get("after", ""),
        call.service.database,
    )
    if after and not is_contract_id(after):
        raise RequestError(400, '"after" must be the id of a contract')
    with database.reading() as connection:
        names = contracts.current_contracts_after(connection, after, size + 1, only=contract)
    catch_up(database, names[:size])
    with database.reading() as connection:
        rows = read_rows(connection, month, call.service.clock.now(), names[:size])
    following = call.link_after(names[size - 1]) if len(names) > size else None
    return {"items": list(map(described, rows)), "next": following}


def _statements(call: _Call) -> object:
    call.expect_only("contract", "month", "after", "limit")
    query, size = call.request.query, call.page_size()
    month = _month(query["month"]) if "month" in query else None
    after, contract = call.number("after", 0, range(10**18)), call.contract()
    with call.service.database.reading() as connection:
        found = statements.statements_after(
            connection, after, size + 1, contract=contract, month=month
        )
    following = call.link_after(found[size - 1][0]) if len(found) > size else None
    return {"items": [_described(*item) for item in found[:size]], "next": following}


def _described(position: int, stored: StoredStatement) -> dict[str, object]:
    content = Statement.parse(stored.text).to_json()
    shown = ("contract", "month", "number", "issued", "replaces", "figures", "incomplete")
    return {
        "position": position,
        "id": statement_id(stored.text),
        **{name: content[name] for name in shown},
        "signed": stored.text,
    }


def _with_token(view: Callable[[_Call], object]) -> Handler:
    async def handler(request: web.Request) -> web.Response:
        token = await request.app[WORK_LIMITER].run("page", partial(_admit, request))
        call = _Call(request, request.app[SERVICE], token)
        return await request.app[WORK_LIMITER].run("export", partial(_answer, call, view))

    return handler


def _admit(request: web.Request) -> Token:
    service = request.app[SERVICE]
    scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
    with service.database.reading() as connection:
        token = tokens.find_token(connection, secret.strip())
    if token is None or scheme.lower() != "bearer":
        raise RequestError(401, "wrong, revoked or missing token; expected Authorization: Bearer")
    name = f"token {token.name}"
    identify(request, user_id=name, user_name=token.name, tenant_identification=token.contract)
    limits = {name: _REQUESTS_PER_MINUTE}
    if wait := take_attempt(service.database, limits, window=60, now=service.clock.now()):
        raise RequestError(429, "too many requests; wait a minute", retry_after=wait)
    return token


def _answer(call: _Call, view: Callable[[_Call], object]) -> web.Response:
    with call.service.trail.action(Kind.EXPORT, call.request[CONTEXT]):
        return web.json_response(text=json.dumps(view(call), default=float))


async def _describe(_request: web.Request) -> web.Response:
    return web.Response(text=_openapi(), content_type="application/yaml")


@cache
def _openapi() -> str:
    return files(__package__).joinpath("openapi.yaml").read_text(encoding="utf-8")


routes = [
    web.get(f"{PREFIX}/months/{{month}}", _with_token(_month_end)),
    web.get(f"{PREFIX}/statements", _with_token(_statements)),
    web.get(f"{PREFIX}/openapi.yaml", _describe),
]
