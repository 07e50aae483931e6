"""A site's exchanges with its receiver, and what each does to the audit folder.

Each exchange takes the folder's upload lock, so the daemon and a command never send at once. It is
recorded on the trail, and its error is stored for `meterd status`. Lines move from the pending file
to the history file one batch at a time, and only after that batch's receipt is verified.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta

from meterd.auditlog.folder import Folder, well_formed
from meterd.auditlog.history import History
from meterd.auditlog.pending import Pending
from meterd.base.atomic_io import storage_errors
from meterd.base.clock import Clock, format_duration
from meterd.base.secret import Secret
from meterd.base.text import counted, printable
from meterd.errors import MeterdError, StorageError, UploadError
from meterd.formats.keys import PublicKey
from meterd.formats.licence import Licence
from meterd.formats.line import Line
from meterd.formats.messages import Holdings, Origin, holdings_of, merged
from meterd.trail.api import Trail
from meterd.trail.events import Kind, local_user
from meterd.upload.client import Client, Delivery
from meterd.upload.state import read_upload_state, update_upload_state
from meterd.upload.sync import SyncResult, reconcile

log = logging.getLogger(__name__)

MAX_SKEW = 60
_MAX_BATCH_LINES = 4000
_MAX_BATCH_BYTES = 1 << 20
_LOCK_TIMEOUT_SECONDS = 300
_MAX_LOGGED_REJECTIONS = 10


@dataclass(frozen=True)
class UploadResult:
    """What one upload did. `lines` includes those that the receiver `rejected` as damaged."""

    lines: int
    rejected: int

    def __str__(self) -> str:
        rejected = f", of which the receiver rejected {self.rejected}" if self.rejected else ""
        lines = counted(self.lines, "line")
        return f"uploaded {lines}{rejected}" if self.lines else "nothing to upload"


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
    ) -> None:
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
            sent, rejections = 0, list[str]()
            # Lines that are written meanwhile must not keep a slow upload going for ever.
            due = await asyncio.to_thread(self._pending.count)
            while sent < due and (batch := await asyncio.to_thread(self._next_batch)):
                delivery = await self._client.upload_some(batch)
                await asyncio.to_thread(self._history.move, delivery.lines, delivery.signed)
                sent += len(delivery.lines)
                if rejected := _rejections(delivery):
                    rejections += rejected
                    await asyncio.to_thread(self._note_rejections, rejected)
            self._warn_of_skew()
            changes = {"skew": self._client.skew, "rejected_last_time": len(rejections)}
            await self._update(last_upload=self._clock.now(), **(changes if sent else {}))
            outputs.update(lines=sent, rejected=len(rejections))
        return UploadResult(sent, len(rejections))

    async def sync(self) -> SyncResult:
        """Gives the receiver what it lacks of the history, takes what we lack, then prunes."""
        async with self._exchange(Kind.SYNC, "sync_error") as outputs:
            origin = Origin(tuple(key.fingerprint for key in self._keys), self._mac)
            result = await reconcile(self._client, _FolderHolder(self._folder, self._keys), origin)
            outputs.update(sent=result.sent, rejected=result.rejected, fetched=result.fetched)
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

    def _next_batch(self) -> list[str]:
        return self._pending.oldest(max_lines=_MAX_BATCH_LINES, max_bytes=_MAX_BATCH_BYTES)

    def _note_rejections(self, rejections: list[str]) -> None:
        for rejection in rejections[:_MAX_LOGGED_REJECTIONS]:
            log.warning("the receiver rejected a line, which moves to history: %s", rejection)
        total = read_upload_state(self._folder).rejected_in_all + len(rejections)
        update_upload_state(self._folder, rejected_in_all=total, last_rejection=rejections[-1])

    def _warn_of_skew(self) -> None:
        if abs(self._client.skew or 0) > MAX_SKEW:
            log.warning("%s", describe_skew(self._client.skew or 0))


def describe_skew(skew: float) -> str:
    side = "ahead of" if skew > 0 else "behind"
    return (
        f"this clock is {format_duration(skew)} {side} the receiver's; check time synchronisation"
    )


def _rejections(delivery: Delivery) -> list[str]:
    numbered = dict(enumerate(delivery.lines, 1))
    return [
        f"{rejection.reason}: {printable(numbered.get(rejection.line, ''), 100)}"
        for rejection in delivery.receipt.rejected
    ]


class _FolderHolder:
    """The audit folder, as one side of a reconciliation."""

    def __init__(self, folder: Folder, keys: Sequence[PublicKey]) -> None:
        self._folder = folder
        self._history = History(folder)
        self._keys = keys

    def holdings(self) -> Holdings:
        return self._history.holdings()

    def unwanted(self) -> Holdings:
        with storage_errors(f"read {self._folder.pending}"):
            pending = holdings_of(well_formed(self._folder.lines(self._folder.pending)))
        return merged(pending, self._history.pruned())

    def lines(self, wanted: Holdings) -> Iterator[str]:
        return self._history.lines(wanted)

    def is_genuine(self, line: Line) -> bool:
        return line.signer(self._keys) is not None

    def add(self, lines: Sequence[Line]) -> None:
        self._history.restore([line.text for line in lines])

    def delivered(self, delivery: Delivery) -> None:
        self._history.keep_receipt(delivery.signed)
