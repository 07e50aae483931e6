"""Sends the pending files in batches, and moves each batch to the history on its receipt.

Coverage records go in the same batches, ahead of their lines. A receiver of version 0.1 would
reject them, so the site asks first, and they stay pending until the receiver takes them.
"""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import replace

from meterd.auditlog.folder import Folder, lines_and_records, well_formed
from meterd.auditlog.history import History
from meterd.auditlog.pending import Pending
from meterd.formats.keys import PublicKey
from meterd.formats.line import MAX_LINE_BYTES, Reason
from meterd.formats.messages import HoldingsQuery
from meterd.upload.client import Client, Delivery
from meterd.upload.rejections import describe_rejections, note_rejected_in_upload

log = logging.getLogger(__name__)

_MAX_BATCH_LINES = 4000
_MAX_BATCH_BYTES = 1 << 20


class Sending:
    """One upload, and how far it has got. Use it with the folder's upload lock held.

    `lines` and `records` count what was sent, the `rejected` included. `stamps` are those of the
    first and the last line of each batch.
    """

    def __init__(self, folder: Folder, client: Client, keys: Sequence[PublicKey]) -> None:
        self.lines = self.records = self.rejected = 0
        self.stamps: list[int] = []
        self._folder = folder
        self._pending = Pending(folder)
        self._client = client
        self._keys = keys
        self._takes_records: bool | None = None

    async def send(self, lines_due: int) -> None:
        """Sends the pending records, if the receiver takes them, and that many of the lines."""
        folder = self._folder
        records_due = await asyncio.to_thread(self._pending.count, folder.coverage)
        if records_due and self._takes_records is None:
            answer = await self._client.ask(HoldingsQuery({}, coverage=True))
            self._takes_records = answer.coverage
            if not self._takes_records:
                log.info("the receiver does not take coverage records yet, so they stay pending")
        while True:
            records, lines = await asyncio.to_thread(self._next_batch, records_due, lines_due)
            if not (records or lines):
                return
            delivery = await self._client.upload_some([*records, *lines])
            records, lines = records[: len(delivery.lines)], list(delivery.lines[len(records) :])
            if _took_no_record(delivery, records):
                # One address can stand for two receivers, while the vendor upgrades them in turn.
                delivery = _without_first_rejections(delivery, len(records))
                self._takes_records, records = False, []
            await asyncio.to_thread(History(folder).move, lines, delivery.signed, records)
            lines_due, records_due = lines_due - len(lines), records_due - len(records)
            self.lines += len(lines)
            self.records += len(records)
            self.stamps += (line.stamp for line in well_formed(lines[:1] + lines[-1:]))
            if rejections := describe_rejections(delivery, self._keys):
                self.rejected += len(rejections)
                await asyncio.to_thread(note_rejected_in_upload, folder, rejections)

    def _next_batch(self, records_due: int, lines_due: int) -> tuple[list[str], list[str]]:
        """Records, and lines if the records leave room for them."""
        records, lines, oldest = list[str](), list[str](), self._pending.oldest
        if self._takes_records and records_due > 0:
            limit = min(records_due, _MAX_BATCH_LINES)
            records = oldest(max_lines=limit, max_bytes=_MAX_BATCH_BYTES, log=self._folder.coverage)
        limit = min(lines_due, _MAX_BATCH_LINES - len(records))
        room = _MAX_BATCH_BYTES - sum(len(text) + 1 for text in records)
        if limit > 0 and (not records or (len(records) == records_due and room > MAX_LINE_BYTES)):
            lines = oldest(max_lines=limit, max_bytes=room)
        return records, lines


def _took_no_record(delivery: Delivery, records: Sequence[str]) -> bool:
    """Whether a whole record at the start of the batch was taken for a damaged audit line."""
    return any(
        rejection.reason == Reason.NOT_A_LINE
        and any(lines_and_records(records[rejection.line - 1 : rejection.line]))
        for rejection in delivery.receipt.rejected
    )


def _without_first_rejections(delivery: Delivery, count: int) -> Delivery:
    rest = tuple(rejection for rejection in delivery.receipt.rejected if rejection.line > count)
    return replace(delivery, receipt=replace(delivery.receipt, rejected=rest))
