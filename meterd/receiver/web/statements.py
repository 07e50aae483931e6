"""The page of a statement, which prints on one sheet of A4.

The screen shows every warning and void. On paper, each list is cut to a few items, and the rest are
counted. The chart takes the height that is left, and the type is smaller if there is much text.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from aiohttp import web

from meterd.errors import FormatError
from meterd.formats.coverage import COVERAGE
from meterd.formats.keys import PublicKey
from meterd.formats.rangeset import RangeSet
from meterd.formats.statement import Statement, statement_id
from meterd.formats.warning import Kind, UsageWarning
from meterd.receiver.billing.rows import read_rows
from meterd.receiver.billing.signed import SignedMonth, signed_month
from meterd.receiver.billing.sums import LINES_WHILE_WAITING, catch_up
from meterd.receiver.billing.words import describe_amendment, describe_void
from meterd.receiver.errors import RequestError
from meterd.receiver.store import statements
from meterd.receiver.store.contracts import Contract
from meterd.receiver.store.statements import StoredStatement
from meterd.receiver.web.auth import PageRequest, user_page
from meterd.receiver.web.contracts import contract_of
from meterd.receiver.web.months import month_asked
from meterd.usage.render.chart import chart
from meterd.usage.render.markup import Html
from meterd.usage.slots import next_start
from meterd.usage.statistics import UsageReport, make_reports
from meterd.usage.sums import between, union

T = TypeVar("T")

_PRINTED_WARNINGS, _PRINTED_VOIDS, _PRINTED_MISSING, _PRINTED_LIMITS = len(Kind), 2, 2, 3
# The stylesheet's sizes of type, and how many lines of varying text fit beside the rest in each.
_SIZES = (("roomy", 10), ("full", 20))
_LINE_CHARACTERS = 75


@dataclass(frozen=True)
class _Printed(Generic[T]):
    """A list, and the positions of the items that are printed."""

    items: Sequence[T]
    chosen: frozenset[int]

    @property
    def printed(self) -> list[T]:
        return [self.items[index] for index in self.chosen]

    @property
    def left_out(self) -> int:
        return len(self.items) - len(self.chosen)


class _WholeMonth(UsageReport):
    """The report of one month, whose chart also shows the days before and after its lines."""

    @property
    def seconds(self) -> range:
        usage = self.months[0].usage
        return range(*(next_start(edge, usage.slot_seconds) for edge in (usage.start, usage.end)))

    def gaps(self) -> RangeSet:
        covered = union(server.covered for server in self.months[0].servers)
        return between(self.seconds.start, self.seconds.stop) - covered


def statement_asked(visit: PageRequest, contract: Contract) -> StoredStatement:
    """The month's latest, unless `?number=` names another."""
    month, number = month_asked(visit), visit.number("number", 1) if visit.text("number") else None
    with visit.service.database.reading() as connection:
        found = statements.find_statement(connection, contract.id, month, number)
    if found is None:
        raise RequestError(404, f"this contract has no such statement for {month}")
    return found


def _statement(visit: PageRequest) -> web.Response:
    contract, service = contract_of(visit), visit.service
    stored = statement_asked(visit, contract)
    catch_up(service.database, [contract.id], max_lines=LINES_WHILE_WAITING)
    with service.database.reading() as connection:
        signed = signed_month(connection, stored)
        [row] = read_rows(connection, stored.month, service.clock.now(), [contract.id])
    statement, latest = signed.statement, row.statement or stored.number
    steps, zone = statement.terms.steps, statement.terms.timezone
    limits = [step for n, step in enumerate(steps) if n == 0 or step.limit != steps[n - 1].limit]
    warnings = _one_of_each_first(statement.all_warnings)
    voids = _first(statement.voids_in_month, _PRINTED_VOIDS)
    incomplete = _first(statement.incomplete, _PRINTED_MISSING)
    texts = [
        contract.id,
        *incomplete.printed,
        *(f"{warning.message} from a time to a time" for warning in warnings.printed),
        *(describe_void(void, zone) + void.reason for void in voids.printed),
    ]
    extras = (
        voids.items,
        incomplete.items,
        limits[1:],
        statement.figures[1:],
        latest - stored.number,
    )
    height = sum(1 + len(text) // _LINE_CHARACTERS for text in texts) + 2 * sum(map(bool, extras))
    return visit.render(
        "statement.html",
        contract=contract,
        statement=statement,
        statement_id=statement_id(stored.text),
        latest=latest,
        change=row.if_amended and describe_amendment(row.figures, row.present, row.late_lines),
        size=next((name for name, lines in _SIZES if height <= lines), "fullest"),
        chart=_chart(signed),
        limits=_first(limits, _PRINTED_LIMITS),
        incomplete=incomplete,
        warnings=warnings,
        voids=voids,
        sites=len({site.site for usage in signed.sums for site in usage.sites if not site.voided}),
        lines=sum(len(c.counters) for c in statement.covers if c.stream.type != COVERAGE),
        records=sum(len(c.counters) for c in statement.covers if c.stream.type == COVERAGE),
        signer=_signer(stored.text, service.identity.signing.public),
    )


def _signer(text: str, key: PublicKey) -> str | None:
    """None if the receiver had another key then."""
    try:
        Statement.read(text, key)
    except FormatError:
        return None
    return key.fingerprint


def _chart(signed: SignedMonth) -> Html | None:
    """Of the sessions, or else of the push devices."""
    reports = make_reports(signed.sums, terms=lambda month: signed.statement.terms)
    report = max(reports, key=lambda report: report.type, default=None)
    return chart(_WholeMonth(**vars(report))) if report else None


def _first(items: Sequence[T], count: int) -> _Printed[T]:
    return _Printed(items, frozenset(range(len(items))[:count]))


def _one_of_each_first(warnings: Sequence[UsageWarning]) -> _Printed[UsageWarning]:
    """The longest of each kind comes first, so no kind is left off the sheet."""
    seen: Counter[str] = Counter()
    ranks = []
    for index, warning in sorted(enumerate(warnings), key=lambda pair: -(pair[1].seconds or 0)):
        ranks.append((seen[warning.kind], index))
        seen[warning.kind] += 1
    return _Printed(warnings, frozenset(index for _, index in sorted(ranks)[:_PRINTED_WARNINGS]))


routes = [web.get("/contract/statement", user_page(_statement))]
