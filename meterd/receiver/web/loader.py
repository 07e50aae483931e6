"""The Audit Log Loader: a form for sending files by hand, and for taking the statements back.

Its secret URL replaces a login.
"""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial

from aiohttp import web

from meterd.base.clock import format_duration
from meterd.base.text import counted
from meterd.errors import StorageError
from meterd.receiver.errors import RequestError
from meterd.receiver.imports import Load, load_files
from meterd.receiver.mail import MailError, MailRefused, mail_result
from meterd.receiver.store import loaders
from meterd.receiver.store.attempts import take_attempt
from meterd.receiver.store.delivery import statements_for
from meterd.receiver.web.multipart import MAX_FILES, receive_form, size_text
from meterd.receiver.web.rendering import render, wants_page
from meterd.receiver.web.state import (
    CONTEXT,
    LOADS,
    METRICS,
    SERVICE,
    SETTINGS,
    WORK_LIMITER,
    identify,
)
from meterd.trail.events import Kind, Point
from meterd.usage.render.tables import discard_table, file_table

log = logging.getLogger(__name__)
routes = web.RouteTableDef()

_LOADS_AT_ONCE = 3


@dataclass(frozen=True)
class _Mailing:
    """An attempt to mail the result of a load. `problem` is None if it was sent."""

    recipient: str
    problem: str | None = None


@dataclass(frozen=True)
class _Offer:
    """The link to a contract's statements, and their number in words."""

    address: str
    count: str


@routes.get(loaders.PATH + "{secret}")
async def _show(request: web.Request) -> web.Response:
    return await _page(request, await _contract(request))


@routes.get(loaders.PATH + "{secret}/statements.txt")
async def _download_statements(request: web.Request) -> web.Response:
    statements = await _statements(request, await _contract(request))
    return web.Response(
        text="".join(f"{signed}\n" for signed in statements),
        headers={"Content-Disposition": 'attachment; filename="statements.txt"'},
    )


@routes.post(loaders.PATH + "{secret}")
async def _submit(request: web.Request) -> web.Response:
    contract, app = await _contract(request), request.app
    await _check_rate(request, contract)
    with _under_way(app[LOADS], contract), contextlib.ExitStack() as stack:
        sent = await receive_form(request, app[SETTINGS].loader.max_size, stack)
        if not sent.files:
            problem = "no file was sent; choose at least one"
            if not wants_page(request):
                raise RequestError(400, problem)
            return await _page(request, contract, 400, problem=problem)
        work = partial(load_files, app[SERVICE], contract, sent.files, request[CONTEXT])
        load = await app[WORK_LIMITER].run("load", work)
    mailing = await _mail(request, load, sent.email) if sent.email else None
    statements = await _statements(request, contract)
    if not wants_page(request):
        return web.json_response({**_as_json(load, mailing), "statements": statements})
    files = file_table(load.summary)
    return render(
        request,
        "loaded.html",
        load=load,
        total=load.summary.total,
        mailing=mailing,
        files=replace(files, headings=["File", "New", *files.headings[2:]]),
        discards=discard_table(load.summary),
        statements=_offer(request, statements),
    )


async def _contract(request: web.Request) -> str:
    def find() -> str | None:
        with request.app[SERVICE].database.reading() as connection:
            return loaders.contract_of_loader(connection, request.match_info["secret"])

    if (contract := await request.app[WORK_LIMITER].run("page", find)) is None:
        raise RequestError(
            404, "this address is wrong, or was revoked; ask the vendor for a new one"
        )
    identify(request, tenant_identification=contract)
    return contract


async def _statements(request: web.Request, contract: str) -> list[str]:
    def read() -> list[str]:
        with request.app[SERVICE].database.reading() as connection:
            return statements_for(connection, contract)

    return await request.app[WORK_LIMITER].run("page", read)


def _offer(request: web.Request, statements: list[str]) -> _Offer | None:
    address = f"{loaders.PATH}{request.match_info['secret']}/statements.txt"
    return _Offer(address, counted(len(statements), "signed statement")) if statements else None


async def _check_rate(request: web.Request, contract: str) -> None:
    service = request.app[SERVICE]
    limits = {f"load {contract}": request.app[SETTINGS].loader.loads_per_hour}
    now = service.clock.now()
    if wait := await asyncio.to_thread(
        take_attempt, service.database, limits, window=3600, now=now
    ):
        raise RequestError(
            429, f"too many loads; try again in {format_duration(wait)}", retry_after=wait
        )


@contextlib.contextmanager
def _under_way(under_way: Counter[str], contract: str) -> Iterator[None]:
    """Bounds the temporary files that one contract can have."""
    if under_way[contract] >= _LOADS_AT_ONCE:
        raise RequestError(429, "other loads of this contract are under way; wait", retry_after=60)
    under_way[contract] += 1
    try:
        yield
    finally:
        under_way -= Counter([contract])


async def _page(
    request: web.Request, contract: str, status: int = 200, problem: str | None = None
) -> web.Response:
    settings = request.app[SETTINGS]
    return render(
        request,
        "loader.html",
        status,
        contract=contract,
        problem=problem,
        can_mail=settings.mail is not None,
        max_bytes=settings.loader.max_size,
        max_size=size_text(settings.loader.max_size),
        max_files=MAX_FILES,
        statements=_offer(request, await _statements(request, contract)),
    )


async def _mail(request: web.Request, load: Load, recipient: str) -> _Mailing:
    """The lines are stored by now, so no failure here may hide the result."""
    service, settings = request.app[SERVICE], request.app[SETTINGS]
    outcome, problem = "sent", None
    try:
        if settings.mail is None:
            raise MailRefused("this receiver sends no mail")
        await mail_result(service, settings.mail, settings.pages.name, load, recipient)
    except MailRefused as refusal:
        outcome, problem = "refused", str(refusal)
    except (MailError, StorageError) as error:
        log.error("%s", error)
        outcome, problem = "failed", "sending failed"
        record = partial(service.trail.record, Kind.TECHNICAL_ERROR, Point.EXCEPTION)
        await request.app[WORK_LIMITER].run(
            "record", partial(record, request[CONTEXT], error=error)
        )
    request.app[METRICS].mails.labels(outcome).inc()
    return _Mailing(recipient, problem)


def _as_json(load: Load, mailing: _Mailing | None) -> dict[str, object]:
    summary, total = load.summary, load.summary.total
    return {
        "contract": load.contract,
        "new": total.valid,
        "repeated": total.duplicate,
        "conflicts": load.conflicts,
        "discarded": total.invalid,
        "records": asdict(load.records),
        "files": [
            {"file": name, "new": one.valid, "repeated": one.duplicate, "discarded": one.invalid}
            for name, one in summary.files.items()
        ],
        "discards": [run._asdict() for run in summary.discards],
        "unlisted": summary.unlisted,
        "unreadable": [file._asdict() for file in summary.unreadable],
        "mail": mailing and (mailing.problem or "sent"),
        "receipt": load.receipt,
    }
