"""A site's exchanges with its receiver, and what each does to the audit folder.

Each exchange takes the folder's upload lock, so the daemon and a command never send at once. It is
recorded on the trail, and its error is stored for `meterd status`. `sending` does the work of an
upload, and `sync` that of a sync.
"""

import asyncio
import contextlib
import logging
import math
import secrets
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import chain

from meterd.auditlog.folder import Folder, lines_and_records
from meterd.auditlog.history import History
from meterd.auditlog.listing import Listing
from meterd.auditlog.pending import Pending
from meterd.auditlog.site_name import keep_site_name
from meterd.auditlog.statements import add_statements, read_statements
from meterd.base.atomic_io import storage_errors
from meterd.base.clock import Clock, format_duration
from meterd.base.secret import Secret
from meterd.base.text import counted
from meterd.errors import MeterdError, StorageError, UploadError
from meterd.formats.coverage import MAX_RECORD_SECONDS, Coverage, LineOrRecord, sign_record
from meterd.formats.keys import PublicKey
from meterd.formats.licence import Licence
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
from meterd.upload.rejections import describe_rejections, note_rejected_in_sync
from meterd.upload.sending import Sending
from meterd.upload.state import update_upload_state
from meterd.upload.sync import SyncResult, new_statements, reconcile

log = logging.getLogger(__name__)

MAX_SKEW = 60
_LOCK_TIMEOUT_SECONDS = 300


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
            sent = Sending(self._folder, self._client, self._keys)
            # Lines that are written meanwhile have no record yet, and wait for the next upload.
            await sent.send(await asyncio.to_thread(self._pending.close_record))
            if abs(skew := self._client.skew or 0) > MAX_SKEW:
                log.warning("%s", describe_skew(skew))
                if sent.stamps:
                    await asyncio.to_thread(self._record_skew, skew, sent.stamps)
                    await sent.send(0)
            changes = {"skew": self._client.skew, "rejected_last_time": sent.rejected}
            await self._update(
                last_upload=self._clock.now(), **(changes if sent.lines or sent.records else {})
            )
            outputs.update(lines=sent.lines, rejected=sent.rejected, records=sent.records or None)
        return UploadResult(sent.lines, sent.rejected, sent.records)

    async def sync(self) -> SyncResult:
        """Exchanges what either side lacks of the history, takes new statements, and prunes."""
        async with self._exchange(Kind.SYNC, "sync_error") as outputs:
            origin = Origin(tuple(key.fingerprint for key in self._keys), self._mac)
            holder = _FolderHolder(self._folder, self._keys)
            confirmed = await asyncio.to_thread(holder.once_confirmed)
            held = await asyncio.to_thread(read_statements, self._folder)
            digest = confirmed.digest()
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
            await asyncio.to_thread(note_rejected_in_sync, self._folder, holder.rejections)
            outputs.update(sent=result.sent, rejected=result.rejected, fetched=result.fetched)
            outputs.update(statements=result.statements or None)
            if self._retention:
                # If our clock is years ahead, all of the history would seem old.
                ahead = max(await self._client.probe() or 0, 0)
                before = self._clock.now() - ahead - self._retention.total_seconds()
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


def describe_skew(skew: float) -> str:
    side = "ahead of" if skew > 0 else "behind"
    return (
        f"this clock is {format_duration(skew)} {side} the receiver's; check time synchronisation"
    )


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
        self.rejections += describe_rejections(delivery, self._keys)
