"""LogSentinel's routes, and the one that a licensee calls with a receipt's hash."""

import asyncio
import base64
import uuid
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from urllib.parse import parse_qsl

from aiohttp import web
from aiohttp.typedefs import Handler

from meterd.formats.signed import sign_statement
from meterd.ledger import gdpr
from meterd.ledger.applications import Application, authenticate
from meterd.ledger.chain import append
from meterd.ledger.context import Ledger
from meterd.ledger.entry import SYSTEM_CHAIN, Entry, hashable_content
from meterd.ledger.errors import InvalidInput, KeyInUse, LedgerError, RecordNotFound, TooLarge
from meterd.ledger.search import Search, find
from meterd.ledger.values import storable
from meterd.ledger.verify import Cause, look_up
from meterd.receiver.errors import RequestError
from meterd.receiver.ledger_api import requests
from meterd.receiver.ledger_api.replies import described, reply
from meterd.receiver.ledger_api.requests import ApiRequest, whole_number
from meterd.receiver.web.middleware import read_body
from meterd.receiver.web.state import CONTEXT, SERVICE, WORK_LIMITER, identify
from meterd.trail.events import Kind

MAX_BODY_BYTES = 4 << 20
_PAGE_SIZE, _MAX_PAGE_SIZE = 20, 1000
_WITH_RECEIPT = (Kind.UPLOAD.name, Kind.MANUAL_LOAD.name)
_FAILURES = {None: None, Cause.MISSING: "MISSING_PREVIOUS_ENTRY"}
_STATUSES = {InvalidInput: 400, RecordNotFound: 404, KeyInUse: 409, TooLarge: 413}
_LOGGING = {
    "simple": requests.action,
    "batch": requests.batch,
    "{actorId}/{action}": requests.action,
    "{actorId}/auth/{action}": requests.authentication,
    "{actorId}/{action}/{entityType}/{entityId}": requests.action,
}
_GDPR_LOGGING = {
    "consent": requests.consent,
    "request/{type}": requests.gdpr_request,
    "request-result/{type}": requests.gdpr_result,
}


def _log(drafter: requests.Drafter, request: ApiRequest) -> object:
    made = drafter(request)
    with request.ledger.database.writing() as connection:
        last = append(request.ledger, connection, request.application.id, made)
    return {"logEntryId": last.id, "lastKnownHash": last.hash}


def _hashable(drafter: requests.Drafter, request: ApiRequest) -> object:
    time = whole_number(request.header("Entry-Timestamp"), "Entry-Timestamp")
    time = int(request.ledger.clock.now() * 1000) if time is None else time
    texts = [hashable_content(draft, request.application.id, time) for draft in drafter(request)]
    return texts if drafter is requests.batch else web.Response(text=texts[0])


def _search(request: ApiRequest) -> object:
    chain, size = (
        request.application.id,
        request.number("pageSize", 1, _MAX_PAGE_SIZE) or _PAGE_SIZE,
    )
    times = request.number("startTime"), request.number("endTime")
    skip = (request.number("page") or 0) * size
    search = Search(chain, request.query.get("query", ""), *times, skip=skip, count=size)
    with request.ledger.reading() as connection:
        found = find(connection, search)
        activities = gdpr.activities_of(connection, chain, found)
    return [described(entry, activities.get(entry.id)) for entry in found]


def _verify(request: ApiRequest) -> object:
    ledger, chain, digest = request.ledger, request.application.id, request.needed("hash")
    return _verification(ledger, chain, digest, *look_up(ledger, chain, digest))


async def _verify_receipt(request: web.Request) -> web.Response:
    """Needs no credentials: only the holder of a receipt knows its hash. Stores nothing."""
    service, digest = request.app[SERVICE], _query(request).get("hash")
    if not digest:
        raise RequestError(400, 'the parameter "hash" is missing; give the receipt\'s ledger_hash')

    def work() -> object:
        entry, cause = look_up(service.ledger, SYSTEM_CHAIN, digest)
        if entry and not cause and entry.draft.action not in _WITH_RECEIPT:
            entry = None
        statement = None
        if entry and not cause:  # Over plain HTTP, anybody could have answered.
            fields = {"entry": entry.id, "hash": digest, "time": int(service.clock.now())}
            statement = sign_statement("ledger check", fields, service.identity.signing)
        return _verification(service.ledger, SYSTEM_CHAIN, digest, entry, cause) | {
            "statement": statement
        }

    return reply(
        _accept(request), "Verification", await request.app[WORK_LIMITER].run("page", work)
    )


def _verification(
    ledger: Ledger, chain: str, digest: str, entry: Entry | None, cause: Cause | None
) -> dict[str, object]:
    return {
        "id": str(uuid.uuid4()),
        "applicationId": chain,
        "attemptedHash": digest,
        "auditLogEntryId": entry and entry.id,
        "created": gdpr.local_time(ledger.clock.now()),
        "type": "API_CALL",
        "failure": _FAILURES.get(cause, "HASH_MISMATCH") if entry else "HASH_NOT_FOUND",
    }


def _list_records(request: ApiRequest) -> object:
    role, tags = request.query.get("role", ""), request.query.get("filterTags", "")
    return gdpr.list_records(request.ledger, request.application.id, role=role, tags=tags)


def _get_record(request: ApiRequest) -> object:
    return gdpr.get_record(request.ledger, request.application.id, request.needed("id"))


def _save_record(request: ApiRequest) -> object:
    body, address = request.json(), request.address
    return gdpr.save_record(request.ledger, request.application, body, address=address)


def _delete_record(request: ApiRequest) -> object:
    chain, name = request.application.id, request.needed("id")
    return gdpr.delete_record(request.ledger, chain, name, address=request.address)


async def _describe(_request: web.Request) -> web.Response:
    return web.Response(text=_openapi(), content_type="application/yaml")


@cache
def _openapi() -> str:
    return files(__package__).joinpath("openapi.yaml").read_text(encoding="utf-8")


def _route(method: str, path: str, root: str, work: Callable[[ApiRequest], object]) -> web.RouteDef:
    """`work` runs in a thread, and returns a response or the value for one."""
    queue = "ledger" if path.startswith("/api/log") else "search"
    # By itself, aiohttp lets no brace into a segment.
    return web.route(method, path.replace("}", ":[^/]+}"), _authenticated(root, work, queue))


def _authenticated(root: str, work: Callable[[ApiRequest], object], queue: str) -> Handler:
    async def handler(request: web.Request) -> web.Response:
        application = await asyncio.to_thread(_application, request)
        body = await read_body(request, MAX_BODY_BYTES)
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise RequestError(415, "the body must not be compressed")
        incoming = ApiRequest(
            ledger=request.app[SERVICE].ledger,
            application=application,
            address=request[CONTEXT].request_ip or "",
            path={name: storable(text, name) for name, text in request.match_info.items()},
            query=_query(request),
            headers=request.headers,
            body=body,
            charset=request.charset or "UTF-8",
        )

        def answer() -> web.Response:
            value = work(incoming)
            return (
                value if isinstance(value, web.Response) else reply(_accept(request), root, value)
            )

        return await request.app[WORK_LIMITER].run(queue, answer)

    return _with_statuses(handler)


def _with_statuses(handler: Handler) -> Handler:
    """Gives each of the ledger's errors its HTTP status."""

    async def translated(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except LedgerError as error:
            raise RequestError(_STATUSES[type(error)], str(error)) from None

    return translated


def _application(request: web.Request) -> Application:
    service = request.app[SERVICE]
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    try:
        credentials = base64.b64decode(encoded).decode() if scheme.lower() == "basic" else ""
    except ValueError:
        credentials = ""
    organization, _, secret = credentials.partition(":")
    with service.database.reading() as connection:
        sealer = service.ledger.sealer
        application = authenticate(connection, sealer, organization.lower(), secret)
    if application is None:
        raise RequestError(
            401, "wrong or missing credentials; expected Basic organizationId:secret"
        )
    identify(request, user_id=application.id, user_name=application.name)
    named = request.headers.get("Application-Id", "").lower()
    # LogSentinel's clients name no application on the GDPR routes.
    is_optional = request.path.startswith(("/api/gdpr/", "/api/log-gdpr/"))
    if named != application.id and (named or not is_optional):
        raise RequestError(
            403, "Application-Id must be the id of the application with these credentials"
        )
    return application


def _query(request: web.Request) -> dict[str, str]:
    try:
        pairs = parse_qsl(request.rel_url.raw_query_string, keep_blank_values=True, errors="strict")
    except ValueError:
        raise RequestError(400, "the query string is not UTF-8") from None
    values: dict[str, list[str]] = {}
    for name, value in pairs:
        values.setdefault(storable(name, "a parameter's name"), []).append(value)
    return {name: storable(",".join(texts), "a parameter") for name, texts in values.items()}


def _accept(request: web.Request) -> str:
    return ",".join(request.headers.getall("Accept", ()))


routes = [
    *(
        _route("POST", f"/api/{prefix}/{suffix}", root, partial(work, drafter))
        for prefix, root, work, suffixes in (
            ("log", "LogResponse", _log, _LOGGING),
            ("log-gdpr", "LogResponse", _log, _GDPR_LOGGING),
            ("getHashableContent", "List", _hashable, _LOGGING),
        )
        for suffix, drafter in suffixes.items()
    ),
    # LogSentinel's own clients leave out the suffix for a simple entry.
    _route("POST", "/api/getHashableContent", "List", partial(_hashable, _LOGGING["simple"])),
    _route("GET", "/api/search", "List", _search),
    *(_route(method, "/api/verify", "Verification", _verify) for method in ("GET", "POST")),
    _route("GET", "/api/gdpr/records", "List", _list_records),
    _route("GET", "/api/gdpr/record", "GDPRRegisterRecord", _get_record),
    _route("DELETE", "/api/gdpr/record", "GDPRRegisterRecord", _delete_record),
    _route("POST", "/api/gdpr/saveRecord", "UUID", _save_record),
    web.get("/api/verify-receipt", _with_statuses(_verify_receipt)),
    web.get("/api/openapi.yaml", _describe),
]
