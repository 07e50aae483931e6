"""The month-end's page: one month of every contract."""

from collections import Counter

from aiohttp import web

from meterd.receiver.billing.months import parse_month, shifted
from meterd.receiver.billing.rows import State, month_end
from meterd.receiver.billing.sums import LINES_WHILE_WAITING
from meterd.receiver.errors import RequestError
from meterd.receiver.web.auth import PageRequest, staff_page
from meterd.receiver.web.contracts import ROWS_PER_PAGE
from meterd.receiver.web.rendering import link
from meterd.usage.calendar import month_of


def month_asked(visit: PageRequest) -> str:
    """The one that `?month=` names, or else the last one that has ended."""
    try:
        return parse_month(
            visit.text("month") or shifted(month_of(int(visit.service.clock.now())), -1)
        )
    except ValueError as error:
        raise RequestError(400, str(error)) from None


def _month(visit: PageRequest) -> web.Response:
    month, page, service = month_asked(visit), visit.number("page", 1), visit.service
    search, state = visit.text("search").strip(), visit.text("state")
    found = month_end(service.database, month, service.clock.now(), max_lines=LINES_WHILE_WAITING)
    matching = [row for row in found.rows if search.lower() in row.contract.lower()]
    rows = [row for row in matching if state in ("", row.state)]
    skip, here = (page - 1) * ROWS_PER_PAGE, {"month": month, "search": search, "state": state}
    return visit.render(
        "month.html",
        month=month,
        search=search,
        state=state,
        earlier=shifted(month, -1),
        later=shifted(month, 1),
        states=list(State),
        counts=Counter(row.state for row in matching),
        attention=sum(row.needs_attention for row in matching),
        behind=sum(row.behind for row in matching),
        archived_in_use=found.archived_in_use,
        rows=rows[skip : skip + ROWS_PER_PAGE],
        previous=page > 1 and link("/month", **here, page=page - 1),
        next=skip + ROWS_PER_PAGE < len(rows) and link("/month", **here, page=page + 1),
    )


routes = [web.get("/month", staff_page(_month))]
