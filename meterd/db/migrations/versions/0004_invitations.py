"""Invitations, the sites that have used them, and the statements that a relay passes on.

On PostgreSQL it also drops the foreign key of the lines, for the reason that `schema` gives.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        op.drop_constraint("lines_stream_fkey", "lines")
    op.create_table(
        "invitations",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("created", sa.BigInteger, nullable=False),
        sa.Column("expires", sa.BigInteger, nullable=False),
        sa.Column("uses", sa.Integer, nullable=False),
        sa.Column("revoked", sa.BigInteger),
    )
    op.create_table(
        "invitation_uses",
        sa.Column("invitation", sa.Text, sa.ForeignKey("invitations.id"), primary_key=True),
        sa.Column("fingerprint", sa.Text, primary_key=True),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("address", sa.Text),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("confirmation", sa.Text, nullable=False),
    )
    op.create_table(
        "relayed_statements",
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("text", sa.Text, nullable=False),
    )
