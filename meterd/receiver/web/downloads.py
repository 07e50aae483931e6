"""What can be saved from the pages: figures, lines, records, receipts, statements, a month-end."""

import contextlib
import re
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import IO

from aiohttp import web
from sqlalchemy import Connection

from meterd.base.atomic_io import storage_errors
from meterd.receiver.billing.export import rows_csv, rows_json
from meterd.receiver.billing.rows import MonthRow, month_end
from meterd.receiver.errors import RequestError
from meterd.receiver.figures import figures_of
from meterd.receiver.store import lines, statements, uploads
from meterd.receiver.web.auth import PageRequest, staff_page, user_page
from meterd.receiver.web.contracts import contract_of
from meterd.receiver.web.months import month_asked
from meterd.receiver.web.statements import statement_asked
from meterd.trail.events import Kind
from meterd.usage.render.export import figures_csv, figures_json
from meterd.usage.statistics import UsageReport

_TYPES = {"csv": "text/csv", "json": "application/json", "txt": "text/plain"}


def _figures(
    name: str, write: Callable[[Iterable[UsageReport]], str], visit: PageRequest
) -> web.Response:
    contract = contract_of(visit)
    with visit.service.trail.action(Kind.EXPORT, visit.context, file=name):
        text = write(figures_of(visit.service.database, contract).reports)
    return _attachment(contract.id, name, text.encode())


def _signed(
    name: str, read: Callable[[Connection, str], Iterable[str]], visit: PageRequest
) -> web.Response:
    """They pass through a file, so that a slow reader holds no connection to the database."""
    contract, service = contract_of(visit), visit.service
    with (
        service.trail.action(Kind.EXPORT, visit.context, file=name),
        service.database.reading() as connection,
        storage_errors("write a temporary file"),
        contextlib.ExitStack() as on_failure,
    ):
        file = on_failure.enter_context(tempfile.TemporaryFile())
        file.writelines(f"{text}\n".encode() for text in read(connection, contract.id))
        file.seek(0)
        on_failure.pop_all()
    return _attachment(contract.id, name, file)


def _receipt(visit: PageRequest) -> web.Response:
    contract, number = contract_of(visit), visit.number("upload", 1)
    with visit.service.database.reading() as connection:
        receipt = uploads.receipt_of(connection, contract.id, number)
    if receipt is None:
        raise RequestError(404, "this contract has no such upload")
    return _attachment(contract.id, f"receipt-{number}.txt", f"{receipt}\n".encode())


def _statement(visit: PageRequest) -> web.Response:
    found = statement_asked(visit, contract_of(visit))
    name = f"statement-{found.month}-{found.number}.txt"
    with visit.service.trail.action(Kind.EXPORT, visit.context, file=name):
        return _attachment(found.contract, name, f"{found.text}\n".encode())


def _month_end(
    name: str, write: Callable[[Iterable[MonthRow]], str], visit: PageRequest
) -> web.Response:
    month, service = month_asked(visit), visit.service
    with service.trail.action(Kind.EXPORT, visit.context, file=name, month=month):
        text = write(month_end(service.database, month, service.clock.now()).rows)
    return _attachment(month, name, text.encode())


def _attachment(subject: str, name: str, body: bytes | IO[bytes]) -> web.Response:
    prefix = re.sub(r"[^A-Za-z0-9_-]+", "_", subject)
    headers = {
        "Content-Type": f"{_TYPES[name.rpartition('.')[2]]}; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{prefix}-{name}"',
    }
    return web.Response(body=body, headers=headers)


routes = [
    *(
        web.get(f"/contract/{name}", user_page(partial(_figures, name, write), queue="export"))
        for name, write in (
            ("figures.csv", figures_csv),
            ("figures.json", partial(figures_json, details=True)),
        )
    ),
    *(
        web.get(f"/contract/{name}", user_page(partial(_signed, name, read), queue="export"))
        for name, read in (
            ("lines.txt", lines.all_lines),
            ("coverage.txt", lines.all_records),
            ("statements.txt", statements.signed_statements),
        )
    ),
    *(
        web.get(f"/month/{name}", staff_page(partial(_month_end, name, write)))
        for name, write in (("month-end.csv", rows_csv), ("month-end.json", rows_json))
    ),
    web.get("/contract/statement.txt", user_page(_statement)),
    web.get("/contract/receipt", user_page(_receipt)),
]
