"""Each upload that was answered, with its receipt."""

from sqlalchemy import Connection, insert, select

from meterd.formats.envelope import Envelope
from meterd.receiver.store.schema import uploads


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


def trail_anchors(connection: Connection, contract: str) -> list[tuple[str, int, str]]:
    """Sender, time and trail anchor of every upload that carried one, the latest last."""
    query = select(uploads.c.sender, uploads.c.received, uploads.c.trail).where(
        uploads.c.contract == contract, uploads.c.trail.is_not(None)
    )
    return [(row[0], row[1], row[2]) for row in connection.execute(query.order_by(uploads.c.id))]
