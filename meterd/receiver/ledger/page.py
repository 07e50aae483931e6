"""The staff's search page."""

from datetime import UTC, datetime
from functools import partial

from aiohttp import web

from meterd.receiver.ledger.applications import chain_names
from meterd.receiver.ledger.chain import reading
from meterd.receiver.ledger.entry import OWN_CHAIN, Entry
from meterd.receiver.ledger.query import read_moment
from meterd.receiver.ledger.register import activities_of
from meterd.receiver.ledger.search import Search, find
from meterd.receiver.ledger.watch import WATCH
from meterd.receiver.refusal import Refusal
from meterd.receiver.web.rendering import link
from meterd.receiver.web.visits import Visit, staff_page

_PATH = "/ledger"
_PAGE_SIZE = 25


def _search(visit: Visit) -> web.Response:
    form = {name: visit.text(name) for name in ("chain", "query", "since", "until")}
    chain, page = form["chain"] or OWN_CHAIN, visit.number("page", 1)
    found: list[Entry] = []
    activities, problem = {}, None
    with reading(visit.service) as connection:
        names = chain_names(connection)
        if chain not in names:
            raise Refusal(404, "there is no such application")
        try:
            times = _moment(form, "since", 0), _moment(form, "until", 1)
            skip = (page - 1) * _PAGE_SIZE
            found = find(connection, Search(chain, form["query"], *times, skip, _PAGE_SIZE + 1))
            activities = activities_of(connection, chain, found)
        except Refusal as refusal:
            problem = str(refusal)
    watch, to_page = visit.request.app[WATCH], partial(link, _PATH, **form)
    return visit.render(
        "ledger.html",
        400 if problem else 200,
        form=form,
        chain=chain,
        names=names,
        problem=problem,
        entries=found[:_PAGE_SIZE],
        activities=activities,
        report=next((report for report in watch.reports if report.chain == chain), None),
        verified=int(watch.verified or 0),
        newer=to_page(page=page - 1) if page > 1 else None,
        older=to_page(page=page + 1) if len(found) > _PAGE_SIZE else None,
        stamp=_stamp,
    )


def _moment(form: dict[str, str], name: str, side: int) -> int | None:
    if not form[name]:
        return None
    if not (span := read_moment(form[name].strip())):
        raise Refusal(400, f'"{name}" is not a date; expected one such as 2026-03-05')
    return span[side]


def _stamp(milliseconds: int) -> str:
    try:
        return datetime.fromtimestamp(milliseconds / 1000, UTC).strftime("%Y-%m-%d %H:%M:%S")
    except (ValueError, OverflowError, OSError):
        return str(milliseconds)  # The row was tampered with.


routes = [web.get(_PATH, staff_page(_search))]
