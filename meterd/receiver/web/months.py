"""The month-end's page, and the page of a statement."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web

from meterd.formats.coverage import COVERAGE
from meterd.formats.statement import statement_id
from meterd.formats.warning import UsageWarning
from meterd.receiver.billing.months import parse_month, shifted
from meterd.receiver.billing.rows import State, month_end, read_rows
from meterd.receiver.billing.signed import signed_month
from meterd.receiver.billing.sums import catch_up
from meterd.receiver.billing.words import describe_amendment
from meterd.receiver.errors import RequestError
from meterd.receiver.store import statements
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.statements import StoredStatement
from meterd.receiver.web.auth import PageRequest, staff_page, user_page
from meterd.receiver.web.contracts import LINES_WHILE_WAITING, ROWS_PER_PAGE, contract_of
from meterd.receiver.web.rendering import link
from meterd.usage.calendar import month_of
from meterd.usage.render.chart import chart
from meterd.usage.statistics import make_reports

# What fits on one sheet of A4 beside the rest, with one warning of each of the eight kinds.
_PRINTED_WARNINGS, _PRINTED_VOIDS, _PRINTED_MISSING, _PRINTED_LIMITS = 8, 2, 2, 3


@dataclass(frozen=True)
class _Printed:
    """A list, and which of its items are printed. The screen shows them all."""

    items: Sequence[object]
    chosen: frozenset[int]

    @property
    def left_out(self) -> int:
        return len(self.items) - len(self.chosen)


def month_asked(visit: PageRequest) -> str:
    """The one that `?month=` names, or else the last one that has ended."""
    try:
        return parse_month(
            visit.text("month") or shifted(month_of(int(visit.service.clock.now())), -1)
        )
    except ValueError as error:
        raise RequestError(400, str(error)) from None


def statement_asked(visit: PageRequest, contract: Contract) -> StoredStatement:
    """The month's latest, unless `?number=` names another."""
    month, number = month_asked(visit), visit.number("number", 1) if visit.text("number") else None
    with visit.service.database.reading() as connection:
        found = statements.find_statement(connection, contract.id, month, number)
    if found is None:
        raise RequestError(404, f"this contract has no such statement for {month}")
    return found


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


def _statement(visit: PageRequest) -> web.Response:
    contract, service = contract_of(visit), visit.service
    stored = statement_asked(visit, contract)
    catch_up(service.database, [contract.id], max_lines=LINES_WHILE_WAITING)
    with service.database.reading() as connection:
        signed = signed_month(connection, stored)
        [row] = read_rows(connection, stored.month, service.clock.now(), [contract.id])
    statement = signed.statement
    reports = make_reports(signed.sums, terms={statement.month: statement.terms})
    # Sessions come before push devices.
    report = max(reports, key=lambda report: report.type, default=None)
    steps = statement.terms.steps
    limits = [s for n, s in enumerate(steps) if n == 0 or s.limit != steps[n - 1].limit]
    return visit.render(
        "statement.html",
        contract=contract,
        statement=statement,
        statement_id=statement_id(stored.text),
        latest=row.closing.number if row.closing else statement.number,
        change=row.if_amended and describe_amendment(row.figures, row.present, row.late_lines),
        report=report,
        chart=report and chart(report),
        limits=_first(limits, _PRINTED_LIMITS),
        incomplete=_first(statement.incomplete, _PRINTED_MISSING),
        warnings=_one_of_each_first(statement.all_warnings),
        voids=_first(statement.voids_in_month, _PRINTED_VOIDS),
        sites=len({site.site for usage in signed.sums for site in usage.sites if not site.voided}),
        lines=sum(len(c.counters) for c in statement.covers if c.stream.type != COVERAGE),
        records=sum(len(c.counters) for c in statement.covers if c.stream.type == COVERAGE),
        signer=service.identity.signing.public.fingerprint,
    )


def _first(items: Sequence[object], count: int) -> _Printed:
    return _Printed(items, frozenset(range(len(items))[:count]))


def _one_of_each_first(warnings: Sequence[UsageWarning]) -> _Printed:
    """However many there are of one kind, no other kind is left off the sheet."""
    seen: Counter[str] = Counter()
    ranks = []
    for index, warning in sorted(enumerate(warnings), key=lambda pair: -(pair[1].seconds or 0)):
        ranks.append((seen[warning.kind], index))
        seen[warning.kind] += 1
    return _Printed(warnings, frozenset(index for _, index in sorted(ranks)[:_PRINTED_WARNINGS]))


routes = [
    web.get("/month", staff_page(_month)),
    web.get("/contract/statement", user_page(_statement)),
]
