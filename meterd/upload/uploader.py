"""A site's exchanges with its receiver, and what each does to the audit folder.

Each exchange takes the folder's upload lock, so the daemon and a command never send at once. It is
recorded on the trail, and its error is stored for `meterd status`. Lines move from the pending file
to the history file one batch at a time, and only after that batch's receipt is verified.

Coverage records go in the same batches, ahead of their lines. A receiver of version 0.1 would
reject them, so the site asks first, and they stay pending until the receiver takes them.
"""

import asyncio
import contextlib
import logging
import math
import secrets
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import chain

from meterd.auditlog.folder import Folder, lines_and_records, well_formed
from meterd.auditlog.history import History
from meterd.auditlog.listing import Listing
from meterd.auditlog.pending import Pending
from meterd.auditlog.site_name import keep_site_name
from meterd.auditlog.statements import add_statements, read_statements
from meterd.base.atomic_io import storage_errors
from meterd.base.clock import Clock, format_duration
from meterd.base.secret import Secret
from meterd.base.text import counted, printable
from meterd.errors import MeterdError, StorageError, UploadError
from meterd.formats.coverage import MAX_RECORD_SECONDS, Coverage, LineOrRecord, sign_record
from meterd.formats.keys import PublicKey
from meterd.formats.licence import Licence
from meterd.formats.line import MAX_LINE_BYTES, Reason
from meterd.formats.messages import (
    Holdings,
    HoldingsQuery,
    Origin,
    Summary,
    holdings_of,
    merged,
    statement_id,
)
from meterd.trail.api import Trail
from meterd.trail.events import Kind, local_user
from meterd.upload.client import Client, Delivery
from meterd.upload.state import UNKNOWN_KEY, read_upload_state, update_upload_state
from meterd.upload.sync import SyncResult, new_statements, reconcile

log = logging.getLogger(__name__)

MAX_SKEW = 60
_MAX_BATCH_LINES = 4000
_MAX_BATCH_BYTES = 1 << 20
_LOCK_TIMEOUT_SECONDS = 300
_MAX_LOGGED_REJECTIONS = 10


@dataclass(frozen=True)
class UploadResult:
    """What one upload did. `lines` and `records` include those that the receiver `rejected`."""

    lines: int
    rejected: int
    records: int = 0

    def __str__(self) -> str:
        if not (self.lines or self.records):
            return "nothing to upload"
        records = f" and {counted(self.records, 'coverage record')}" if self.records else ""
        rejected = f", of which the receiver rejected {self.rejected}" if self.rejected else ""
        return f"uploaded {counted(self.lines, 'line')}{records}{rejected}"


@dataclass
class _Progress:
    """How far one upload has got. `stamps` are those of each batch's first and last line."""

    lines: int = 0
    records: int = 0
    takes_records: bool | None = None
    rejections: list[str] = field(default_factory=list)
    stamps: list[int] = field(default_factory=list)


class Uploader:
    """Uploads, syncs and validates for one audit folder. Several processes may each have one."""

    def __init__(
        self,
        folder: Folder,
        client: Client,
        *,
        keys: Sequence[PublicKey],
        mac: str,
        clock: Clock,
        trail: Trail,
        retention: timedelta | None = None,
        site_name: str | None = None,
    ) -> None:
        self._site_name = site_name
        self._folder = folder
        self._pending = Pending(folder)
        self._history = History(folder)
        self._client = client
        self._keys = keys
        self._mac = mac
        self._clock = clock
        self._trail = trail
        self._retention = retention

    async def upload(self) -> UploadResult:
        """Sends what is pending, and moves each batch to the history file on its receipt."""
        async with self._exchange(Kind.UPLOAD, "upload_error") as outputs:
            await asyncio.to_thread(self._history.recover)
            progress = _Progress()
            # Lines that are written meanwhile have no record yet, and wait for the next upload.
            await self._send(await asyncio.to_thread(self._pending.close_record), progress)
            skew = self._client.skew or 0
            if abs(skew) > MAX_SKEW:
                log.warning("%s", describe_skew(skew))
                if progress.stamps:
                    await asyncio.to_thread(self._record_skew, skew, progress.stamps)
                    await self._send(0, progress)
            rejected = len(progress.rejections)
            changes = {"skew": self._client.skew, "rejected_last_time": rejected}
            sent = progress.lines or progress.records
            await self._update(last_upload=self._clock.now(), **(changes if sent else {}))
            outputs.update(
                lines=progress.lines, rejected=rejected, records=progress.records or None
            )
        return UploadResult(progress.lines, rejected, progress.records)

    async def sync(self) -> SyncResult:
        """Exchanges what either side lacks of the history, takes new statements, and prunes."""
        async with self._exchange(Kind.SYNC, "sync_error") as outputs:
            origin = Origin(tuple(key.fingerprint for key in self._keys), self._mac)
            holder = _FolderHolder(self._folder, self._keys)
            confirmed = await asyncio.to_thread(holder.once_confirmed)
            held, digest = (
                await asyncio.to_thread(read_statements, self._folder),
                confirmed.digest(),
            )
            answer = await self._client.ask(
                HoldingsQuery(
                    {},
                    coverage=True,
                    summary=Summary(digest, origin) if digest else None,
                    statements=tuple(map(statement_id, held)),
                )
            )
            if statements := [text async for text in new_statements(self._client, held, answer)]:
                await asyncio.to_thread(add_statements, self._folder, statements)
            if answer.same:
                result = SyncResult(0, 0, 0, confirmed)
            else:
                result = await reconcile(self._client, holder, origin)
            result = replace(result, statements=len(statements))
            await asyncio.to_thread(self._note_rejections_in_sync, holder.rejections)
            outputs.update(sent=result.sent, rejected=result.rejected, fetched=result.fetched)
            outputs.update(statements=result.statements or None)
            if self._retention:
                before = self._clock.now() - self._retention.total_seconds()
                outputs["pruned"] = await asyncio.to_thread(
                    self._history.prune, before=before, confirmed=result.confirmed
                )
        return result

    async def validate(self, password: Secret) -> Licence:
        async with self._exchange(Kind.LICENCE_VALIDATE, "validation_error") as outputs:
            licence, signed = await self._client.validate(password)
            await self._update(last_validation=self._clock.now(), online_licence=signed)
            outputs.update(limit=licence.limit, expires=licence.expires)
        return licence

    @contextlib.asynccontextmanager
    async def _exchange(self, kind: Kind, error_field: str) -> AsyncIterator[dict[str, object]]:
        user = local_user(self._client.contract)
        with contextlib.ExitStack() as held, self._trail.action(kind, user) as outputs:
            await self._acquire_lock(held)
            try:
                yield outputs
            except MeterdError as error:
                with contextlib.suppress(StorageError):
                    await self._update(**{error_field: str(error)})
                raise
            await self._update(**{error_field: None})

    async def _acquire_lock(self, held: contextlib.ExitStack) -> None:
        deadline = self._clock.monotonic() + _LOCK_TIMEOUT_SECONDS
        with storage_errors(f"use {self._folder.state}"):
            while self._clock.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    return held.enter_context(self._folder.lock("upload", wait=False))
                await self._clock.sleep(0.2)
        raise UploadError(
            f"another upload from {self._folder.path} is still running; try again later"
        )

    async def _update(self, **changes: object) -> None:
        await asyncio.to_thread(update_upload_state, self._folder, **changes)

    async def _send(self, due: int, progress: _Progress) -> None:
        """Sends the pending records, if the receiver takes them, and the first `due` lines."""
        records_due = await asyncio.to_thread(self._pending.count, self._folder.coverage)
        if records_due and progress.takes_records is None:
            answer = await self._client.ask(HoldingsQuery({}, coverage=True))
            progress.takes_records = answer.coverage
            if not answer.coverage:
                log.info("the receiver does not take coverage records yet, so they stay pending")
        while True:
            records, lines = await asyncio.to_thread(
                self._next_batch, records_due if progress.takes_records else 0, due
            )
            if not (records or lines):
                return
            delivery = await self._client.upload_some([*records, *lines])
            records, lines = records[: len(delivery.lines)], list(delivery.lines[len(records) :])
            if _took_no_record(delivery, records):
                # One address can stand for two receivers, while the vendor upgrades them in turn.
                progress.takes_records, delivery = False, _without_first(delivery, len(records))
                records = []
            await asyncio.to_thread(self._history.move, lines, delivery.signed, records)
            due, records_due = due - len(lines), records_due - len(records)
            progress.lines += len(lines)
            progress.records += len(records)
            progress.stamps += (line.stamp for line in well_formed(lines[:1] + lines[-1:]))
            if rejected := _rejections(delivery, self._keys):
                progress.rejections += rejected
                await asyncio.to_thread(self._note_rejections, rejected)

    def _next_batch(self, records_due: int, lines_due: int) -> tuple[list[str], list[str]]:
        """Records, and lines if the records leave room for them."""
        records, lines, oldest = list[str](), list[str](), self._pending.oldest
        if records_due > 0:
            limit = min(records_due, _MAX_BATCH_LINES)
            records = oldest(max_lines=limit, max_bytes=_MAX_BATCH_BYTES, log=self._folder.coverage)
        limit = min(lines_due, _MAX_BATCH_LINES - len(records))
        room = _MAX_BATCH_BYTES - sum(len(text) + 1 for text in records)
        if limit > 0 and (not records or (len(records) == records_due and room > MAX_LINE_BYTES)):
            lines = oldest(max_lines=limit, max_bytes=room)
        return records, lines

    def _record_skew(self, skew: float, stamps: Sequence[int]) -> None:
        """The record has an instance of its own, as the daemon's counters are not ours to use."""
        end = max(max(stamps), 0) + 1
        coverage = Coverage(
            site=self._site_name or keep_site_name(self._folder),
            slot_seconds=1,
            start=max(min(stamps), end - MAX_RECORD_SECONDS, 0),
            end=end,
            skew=math.ceil(skew) if skew > 0 else math.floor(skew),
        )
        record = sign_record(
            self._client.key,
            contract=self._client.contract,
            mac=self._mac,
            instance=secrets.token_hex(8),
            counter=1,
            coverage=coverage,
        )
        self._pending.add_record(record.text)

    def _note_rejections(self, rejections: list[str]) -> None:
        for rejection in rejections[:_MAX_LOGGED_REJECTIONS]:
            log.warning("the receiver rejected a line, which moves to history: %s", rejection)
        total = read_upload_state(self._folder).rejected_in_all + len(rejections)
        update_upload_state(self._folder, rejected_in_all=total, last_rejection=rejections[-1])

    def _note_rejections_in_sync(self, rejections: list[str]) -> None:
        """What the vendor can put right stays a problem until a sync has delivered those lines."""
        curable = (UNKNOWN_KEY, Reason.UNKNOWN_CONTRACT)
        state = read_upload_state(self._folder)
        if again := [rejection for rejection in rejections if rejection.startswith(curable)]:
            update_upload_state(
                self._folder, rejected_last_time=len(again), last_rejection=again[-1]
            )
        elif state.rejected_last_time and (state.last_rejection or "").startswith(curable):
            update_upload_state(self._folder, rejected_last_time=len(rejections))


def describe_skew(skew: float) -> str:
    side = "ahead of" if skew > 0 else "behind"
    return (
        f"this clock is {format_duration(skew)} {side} the receiver's; check time synchronisation"
    )


def _rejections(delivery: Delivery, keys: Sequence[PublicKey]) -> list[str]:
    numbered, found = dict(enumerate(delivery.lines, 1)), []
    for rejection in delivery.receipt.rejected:
        text, reason = numbered.get(rejection.line, ""), rejection.reason
        if reason == Reason.BAD_SIGNATURE and any(
            x.signer(keys) for x in lines_and_records([text])
        ):
            reason = UNKNOWN_KEY
        found.append(f"{reason}: {printable(text, 100)}")
    return found


def _took_no_record(delivery: Delivery, records: Sequence[str]) -> bool:
    """Whether a whole record at the start of the batch was taken for a damaged audit line."""
    return any(
        rejection.reason == Reason.NOT_A_LINE
        and any(lines_and_records(records[rejection.line - 1 : rejection.line]))
        for rejection in delivery.receipt.rejected
    )


def _without_first(delivery: Delivery, count: int) -> Delivery:
    rest = tuple(rejection for rejection in delivery.receipt.rejected if rejection.line > count)
    return replace(delivery, receipt=replace(delivery.receipt, rejected=rest))


class _FolderHolder:
    """The audit folder, as one side of a reconciliation."""

    def __init__(self, folder: Folder, keys: Sequence[PublicKey]) -> None:
        self._folder = folder
        self._history = History(folder)
        self._keys = keys
        self.rejections: list[str] = []

    def holdings(self) -> Holdings:
        return self._history.holdings()

    def once_confirmed(self) -> Listing:
        """All that the receiver should hold."""
        return self._history.holdings().plus(self._history.pruned())

    def unwanted(self) -> Holdings:
        folder = self._folder
        with storage_errors(f"read {folder.pending}"):
            texts = chain(folder.lines(folder.pending), folder.lines(folder.pending_records))
            return merged(holdings_of(lines_and_records(texts)), self._history.pruned())

    def lines(self, wanted: Holdings) -> Iterator[str]:
        return self._history.lines(wanted)

    def is_genuine(self, line: LineOrRecord) -> bool:
        return line.signer(self._keys) is not None

    def add(self, lines: Sequence[LineOrRecord]) -> None:
        self._history.restore([line.text for line in lines])

    def delivered(self, delivery: Delivery) -> None:
        self._history.keep_receipt(delivery.signed)
        self.rejections += _rejections(delivery, self._keys)
