"""The staff's search page."""

from datetime import UTC, datetime
from functools import partial

from aiohttp import web

from meterd.ledger.applications import chain_names
from meterd.ledger.entry import SYSTEM_CHAIN, Entry
from meterd.ledger.errors import InvalidInput
from meterd.ledger.gdpr import activities_of
from meterd.ledger.query import read_moment
from meterd.ledger.search import Search, find
from meterd.receiver.errors import RequestError
from meterd.receiver.web.auth import PageRequest, staff_page
from meterd.receiver.web.rendering import link
from meterd.receiver.web.state import LEDGER_MONITOR

_PATH = "/ledger"
_PAGE_SIZE = 25


def _search(visit: PageRequest) -> web.Response:
    form = {name: visit.text(name) for name in ("chain", "query", "since", "until")}
    chain, page = form["chain"] or SYSTEM_CHAIN, visit.number("page", 1)
    found: list[Entry] = []
    activities, problem = {}, None
    with visit.service.ledger.reading() as connection:
        names = chain_names(connection)
        if chain not in names:
            raise RequestError(404, "there is no such application")
        try:
            times = _moment(form, "since", 0), _moment(form, "until", 1)
            skip = (page - 1) * _PAGE_SIZE
            found = find(connection, Search(chain, form["query"], *times, skip, _PAGE_SIZE + 1))
            activities = activities_of(connection, chain, found)
        except InvalidInput as error:
            problem = str(error)
    monitor, to_page = visit.request.app[LEDGER_MONITOR], partial(link, _PATH, **form)
    return visit.render(
        "ledger.html",
        400 if problem else 200,
        form=form,
        chain=chain,
        names=names,
        problem=problem,
        entries=found[:_PAGE_SIZE],
        activities=activities,
        report=next((report for report in monitor.reports if report.chain == chain), None),
        verified=int(monitor.verified or 0),
        newer=to_page(page=page - 1) if page > 1 else None,
        older=to_page(page=page + 1) if len(found) > _PAGE_SIZE else None,
        stamp=_stamp,
    )


def _moment(form: dict[str, str], name: str, side: int) -> int | None:
    if not form[name]:
        return None
    if not (span := read_moment(form[name].strip())):
        raise InvalidInput(f'"{name}" is not a date; expected one such as 2026-03-05')
    return span[side]


def _stamp(milliseconds: int) -> str:
    try:
        return datetime.fromtimestamp(milliseconds / 1000, UTC).strftime("%Y-%m-%d %H:%M:%S")
    except (ValueError, OverflowError, OSError):
        return str(milliseconds)  # The row was tampered with.


routes = [web.get(_PATH, staff_page(_search))]
