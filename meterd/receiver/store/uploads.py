"""Each upload and manual load that was answered, with its receipt."""

import json
from dataclasses import dataclass

from sqlalchemy import Connection, insert, select

from meterd.db.schema import uploads
from meterd.formats.envelope import Envelope
from meterd.formats.receipt import Receipt

_BY_HAND = "loader"


@dataclass(frozen=True)
class Upload:
    """One upload or load. `sender` is a key's fingerprint, unless the lines came `by_hand`."""

    id: int
    received: int
    sender: str
    address: str | None
    new: int
    repeated: int
    conflicts: int
    discarded: int

    @property
    def by_hand(self) -> bool:
        return self.sender == _BY_HAND


def find_receipt(connection: Connection, envelope: Envelope) -> str | None:
    query = select(uploads.c.receipt).where(uploads.c.envelope == envelope.id)
    receipt: str | None = connection.scalar(query)
    return receipt


def add_upload(
    connection: Connection, envelope: Envelope, receipt: str, *, address: str | None, now: float
) -> None:
    connection.execute(
        insert(uploads),
        {
            "contract": envelope.contract,
            "envelope": envelope.id,
            "sender": envelope.sender,
            "address": address,
            "sent": envelope.time,
            "received": int(now),
            "trail": envelope.trail,
            "receipt": receipt,
        },
    )


def add_load(connection: Connection, receipt: Receipt, signed: str, *, address: str | None) -> None:
    connection.execute(
        insert(uploads),
        {
            "contract": receipt.contract,
            "envelope": receipt.envelope,
            "sender": _BY_HAND,
            "address": address,
            "sent": receipt.time,
            "received": receipt.time,
            "receipt": signed,
        },
    )


def list_uploads(connection: Connection, contract: str, skip: int, count: int) -> list[Upload]:
    """The latest first."""
    query = select(uploads).where(uploads.c.contract == contract).offset(skip).limit(count)
    found = []
    for row in connection.execute(query.order_by(uploads.c.received.desc(), uploads.c.id.desc())):
        said = json.loads(row.receipt.rpartition("|")[0])
        discarded = said["discarded"] if row.sender == _BY_HAND else len(said["rejected"])
        counts = said["new"], said["repeated"], said["conflicts"], discarded
        found.append(Upload(row.id, row.received, row.sender, row.address, *counts))
    return found


def receipt_of(connection: Connection, contract: str, upload: int) -> str | None:
    query = select(uploads.c.receipt).where(uploads.c.contract == contract, uploads.c.id == upload)
    receipt: str | None = connection.scalar(query)
    return receipt


def trail_anchors(connection: Connection, contract: str) -> list[tuple[str, int, str]]:
    """Sender, time and trail anchor of every upload that carried one, the latest last."""
    query = select(uploads.c.sender, uploads.c.received, uploads.c.trail).where(
        uploads.c.contract == contract, uploads.c.trail.is_not(None)
    )
    return [(row[0], row[1], row[2]) for row in connection.execute(query.order_by(uploads.c.id))]
