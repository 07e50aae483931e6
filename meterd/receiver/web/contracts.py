"""The list of contracts, and each contract's pages."""

from aiohttp import web

from meterd.base.clock import format_duration
from meterd.base.text import printable
from meterd.receiver.errors import RequestError
from meterd.receiver.figures import figures_of
from meterd.receiver.store import contracts, loaders, uploads
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.status import StatusQuery
from meterd.receiver.web.auth import PageRequest, redirect, user_page
from meterd.receiver.web.periods import choices, narrowed
from meterd.receiver.web.rendering import link
from meterd.receiver.web.state import SETTINGS, identify
from meterd.usage.render.page import report_sections

_ROWS_PER_PAGE = 100
_LATEST_UPLOADS = 5
# About a second's work. Whatever is left is added up in the background.
_LINES_WHILE_WAITING = 100_000


def contract_of(visit: PageRequest) -> Contract:
    """The one that `?id=` names. A licensee cannot tell whether another exists."""
    name = visit.text("id")
    if visit.user.contract not in (None, name):
        raise RequestError(403, "you may see only your own contract")
    with visit.service.database.reading() as connection:
        contract = contracts.find_contract(connection, name)
    if contract is None:
        raise RequestError(404, f'there is no contract "{printable(name)}"')
    identify(visit.request, tenant_identification=name)
    return contract


def _list(visit: PageRequest) -> web.Response:
    if not visit.user.is_staff:
        return redirect(link("/contract", id=visit.user.contract))
    search, page = visit.text("search").strip(), visit.number("page", 1)
    statuses, skip = _status_query(visit, search), (page - 1) * _ROWS_PER_PAGE
    with visit.service.database.reading() as connection:
        counts = statuses.counts(connection)
        rows = statuses.urgent_first(connection, skip, _ROWS_PER_PAGE)
    return visit.render(
        "contracts.html",
        counts=counts,
        rows=rows,
        search=search,
        overdue_after=format_duration(
            visit.request.app[SETTINGS].pages.overdue_after.total_seconds()
        ),
        previous=page > 1 and link("/", search=search, page=page - 1),
        next=skip + len(rows) < counts.contracts and link("/", search=search, page=page + 1),
    )


def _contract(visit: PageRequest) -> web.Response:
    contract, period, database = contract_of(visit), visit.text("period"), visit.service.database
    figures = figures_of(database, contract, max_lines=_LINES_WHILE_WAITING)
    with database.reading() as connection:
        status = _status_query(visit).of(connection, contract.id)
        latest = uploads.list_uploads(connection, contract.id, 0, _LATEST_UPLOADS + 1)
        keys = contracts.keys_of(connection, contract.id)
        loader_created = loaders.loader_created(connection, contract.id)
    return visit.render(
        "contract.html",
        contract=contract,
        contract_status=status,
        behind=figures.behind,
        period=period,
        periods=choices(figures.reports, period),
        sections=[report_sections(report) for report in narrowed(figures.reports, period)],
        uploads=latest[:_LATEST_UPLOADS],
        more_uploads=len(latest) > _LATEST_UPLOADS,
        keys=keys,
        loader_created=loader_created,
    )


def _uploads(visit: PageRequest) -> web.Response:
    contract, page = contract_of(visit), visit.number("page", 1)
    skip = (page - 1) * _ROWS_PER_PAGE
    with visit.service.database.reading() as connection:
        rows = uploads.list_uploads(connection, contract.id, skip, _ROWS_PER_PAGE + 1)
    path = visit.request.path
    return visit.render(
        "uploads.html",
        contract=contract,
        uploads=rows[:_ROWS_PER_PAGE],
        previous=page > 1 and link(path, id=contract.id, page=page - 1),
        next=len(rows) > _ROWS_PER_PAGE and link(path, id=contract.id, page=page + 1),
    )


def _status_query(visit: PageRequest, search: str = "") -> StatusQuery:
    overdue_after = visit.request.app[SETTINGS].pages.overdue_after
    return StatusQuery(visit.service.clock.now(), overdue_after, search)


routes = [
    web.get("/", user_page(_list)),
    web.get("/contract", user_page(_contract)),
    web.get("/contract/uploads", user_page(_uploads)),
]
