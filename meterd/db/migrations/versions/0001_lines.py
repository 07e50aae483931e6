"""Contracts, their keys, their lines and their uploads."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    op.create_table(
        "contracts",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("created", sa.BigInteger, nullable=False),
        sa.Column("session_limit", sa.BigInteger),
        sa.Column("expires", sa.Text),
        sa.Column("online_password", sa.Text),
    )
    op.create_table(
        "contract_keys",
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), primary_key=True),
        sa.Column("fingerprint", sa.Text, primary_key=True),
        sa.Column("der", sa.LargeBinary, nullable=False),
        sa.Column("relay", sa.Boolean, nullable=False),
        sa.Column("added", sa.BigInteger, nullable=False),
        sa.Column("revoked", sa.BigInteger),
        sa.Index("contract_keys_by_fingerprint", "fingerprint"),
    )
    op.create_table(
        "streams",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), nullable=False),
        sa.Column("instance", sa.Text, nullable=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("mac", sa.Text, nullable=False),
        sa.Column("signer", sa.Text, nullable=False),
        sa.Column("counters", sa.Text, nullable=False),
        sa.Column("first_stamp", sa.BigInteger, nullable=False),
        sa.Column("last_stamp", sa.BigInteger, nullable=False),
        sa.UniqueConstraint("contract", "instance", "type", name="streams_by_name"),
    )
    op.create_table(
        "lines",
        sa.Column("stream", _ID, sa.ForeignKey("streams.id"), primary_key=True),
        sa.Column("counter", sa.BigInteger, primary_key=True),
        sa.Column("variant", sa.Integer, primary_key=True),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sa.Column("text", sa.Text, nullable=False),
        sa.Index("lines_by_stamp", "stream", "stamp"),
    )
    op.create_table(
        "uploads",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), nullable=False),
        sa.Column("envelope", sa.Text, nullable=False),
        sa.Column("sender", sa.Text, nullable=False),
        sa.Column("address", sa.Text),
        sa.Column("sent", sa.BigInteger, nullable=False),
        sa.Column("received", sa.BigInteger, nullable=False),
        sa.Column("trail", sa.Text),
        sa.Column("receipt", sa.Text, nullable=False),
        sa.UniqueConstraint("envelope", name="uploads_by_envelope"),
        sa.Index("uploads_by_contract", "contract", "received"),
    )
    op.create_table(
        "attempts",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("count", sa.Integer, nullable=False),
        sa.Index("attempts_by_end", "until"),
    )
