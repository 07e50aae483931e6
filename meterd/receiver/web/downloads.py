"""What can be saved from a contract's page: its figures, its lines and its receipts."""

import contextlib
import re
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import IO

from aiohttp import web

from meterd.base.atomic_io import storage_errors
from meterd.receiver.errors import RequestError
from meterd.receiver.figures import figures_of
from meterd.receiver.store import lines, uploads
from meterd.receiver.store.contracts import Contract
from meterd.receiver.web.auth import PageRequest, user_page
from meterd.receiver.web.contracts import contract_of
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
    return _attachment(contract, name, text.encode())


def _lines(visit: PageRequest) -> web.Response:
    """They pass through a file, so that a slow reader holds no connection to the database."""
    contract, service = contract_of(visit), visit.service
    with (
        service.trail.action(Kind.EXPORT, visit.context, file="lines.txt"),
        service.database.reading() as connection,
        storage_errors("write a temporary file"),
        contextlib.ExitStack() as on_failure,
    ):
        file = on_failure.enter_context(tempfile.TemporaryFile())
        file.writelines(f"{text}\n".encode() for text in lines.all_lines(connection, contract.id))
        file.seek(0)
        on_failure.pop_all()
    return _attachment(contract, "lines.txt", file)


def _receipt(visit: PageRequest) -> web.Response:
    contract, number = contract_of(visit), visit.number("upload", 1)
    with visit.service.database.reading() as connection:
        receipt = uploads.receipt_of(connection, contract.id, number)
    if receipt is None:
        raise RequestError(404, "this contract has no such upload")
    return _attachment(contract, f"receipt-{number}.txt", f"{receipt}\n".encode())


def _attachment(contract: Contract, name: str, body: bytes | IO[bytes]) -> web.Response:
    prefix = re.sub(r"[^A-Za-z0-9_-]+", "_", contract.id)
    headers = {
        "Content-Type": f"{_TYPES[name.rpartition('.')[2]]}; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{prefix}-{name}"',
    }
    return web.Response(body=body, headers=headers)


routes = [
    *(
        web.get(f"/contract/{name}", user_page(partial(_figures, name, write), queue="export"))
        for name, write in (("figures.csv", figures_csv), ("figures.json", figures_json))
    ),
    web.get("/contract/lines.txt", user_page(_lines, queue="export")),
    web.get("/contract/receipt", user_page(_receipt)),
]
