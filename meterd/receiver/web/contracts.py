"""The list of contracts, and each contract's pages."""

from aiohttp import web
from sqlalchemy import Connection

from meterd.base.clock import format_duration
from meterd.base.text import printable
from meterd.receiver.billing.accounts import read_account, read_accounts
from meterd.receiver.billing.sites import SiteState, known_sites, with_overdue_site
from meterd.receiver.billing.sums import LINES_WHILE_WAITING
from meterd.receiver.billing.words import describe_term
from meterd.receiver.errors import RequestError
from meterd.receiver.figures import figures_of
from meterd.receiver.store import contracts, loaders, statements, uploads
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.status import StatusQuery
from meterd.receiver.store.terms import Term
from meterd.receiver.web.auth import PageRequest, redirect, user_page
from meterd.receiver.web.periods import choices, narrowed
from meterd.receiver.web.rendering import link
from meterd.receiver.web.state import SETTINGS, identify
from meterd.usage.calendar import month_of
from meterd.usage.render.page import report_sections

ROWS_PER_PAGE = 100
_LATEST_UPLOADS = 5
_LATEST_STATEMENTS = 24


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
    statuses, skip = _status_query(visit, search), (page - 1) * ROWS_PER_PAGE
    with visit.service.database.reading() as connection:
        counts = statuses.counts(connection)
        rows = statuses.urgent_first(connection, skip, ROWS_PER_PAGE)
        now = visit.service.clock.now()
        accounts = read_accounts(connection, [r.contract for r in rows], month=month_of(int(now)))
        silent = _with_overdue_site(visit, connection, [row.contract for row in rows])
    return visit.render(
        "contracts.html",
        silent=silent,
        counts=counts,
        rows=rows,
        limits={one.contract.id: one.schedule.at(Term.LIMIT, now) for one in accounts},
        search=search,
        overdue_after=format_duration(
            visit.request.app[SETTINGS].pages.overdue_after.total_seconds()
        ),
        previous=page > 1 and link("/", search=search, page=page - 1),
        next=skip + len(rows) < counts.contracts and link("/", search=search, page=page + 1),
    )


def _contract(visit: PageRequest) -> web.Response:
    contract, period, database = contract_of(visit), visit.text("period"), visit.service.database
    figures = figures_of(database, contract, max_lines=LINES_WHILE_WAITING)
    with database.reading() as connection:
        status = _status_query(visit).of(connection, contract.id)
        latest = uploads.list_uploads(connection, contract.id, 0, _LATEST_UPLOADS + 1)
        keys = contracts.keys_of(connection, contract.id)
        loader_created = loaders.loader_created(connection, contract.id)
        signed = statements.statements_of(connection, contract.id)
        account = read_account(connection, contract.id)
        silent = _with_overdue_site(visit, connection, [contract.id])
    schedule, now = account.schedule, visit.service.clock.now()
    reports = narrowed(figures.reports, period)
    shown = [item for item in reversed(signed) if item.month.startswith(period)]
    known = known_sites(database, contract.id, now, as_summed=True) if account.retired else []
    return visit.render(
        "contract.html",
        contract=contract,
        limit=schedule.at(Term.LIMIT, now),
        zone=schedule.at(Term.TIMEZONE, now),
        changed_terms=[describe_term(schedule, term) for term in Term if schedule.steps[term][1:]],
        voids=account.voids,
        retired=[site.site for site in known if site.state is SiteState.RETIRED],
        statements=shown[:_LATEST_STATEMENTS],
        closed=account.closed,
        changed=figures.changed,
        contract_status=status,
        silent=silent,
        behind=figures.behind,
        period=period,
        periods=choices(figures.reports, period),
        sections=[report_sections(report) for report in reports],
        uploads=latest[:_LATEST_UPLOADS],
        more_uploads=len(latest) > _LATEST_UPLOADS,
        keys=keys,
        loader_created=loader_created,
    )


def _uploads(visit: PageRequest) -> web.Response:
    contract, page = contract_of(visit), visit.number("page", 1)
    skip = (page - 1) * ROWS_PER_PAGE
    with visit.service.database.reading() as connection:
        rows = uploads.list_uploads(connection, contract.id, skip, ROWS_PER_PAGE + 1)
    path = visit.request.path
    return visit.render(
        "uploads.html",
        contract=contract,
        uploads=rows[:ROWS_PER_PAGE],
        previous=page > 1 and link(path, id=contract.id, page=page - 1),
        next=len(rows) > ROWS_PER_PAGE and link(path, id=contract.id, page=page + 1),
    )


def _status_query(visit: PageRequest, search: str = "") -> StatusQuery:
    overdue_after = visit.request.app[SETTINGS].pages.overdue_after
    return StatusQuery(visit.service.clock.now(), overdue_after, search)


def _with_overdue_site(visit: PageRequest, connection: Connection, names: list[str]) -> set[str]:
    overdue_after = visit.request.app[SETTINGS].pages.overdue_after
    return with_overdue_site(connection, names, visit.service.clock.now(), overdue_after)


routes = [
    web.get("/", user_page(_list)),
    web.get("/contract", user_page(_contract)),
    web.get("/contract/uploads", user_page(_uploads)),
]
