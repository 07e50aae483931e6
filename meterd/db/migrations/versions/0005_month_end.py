"""The month-end: terms, voids, retired sites, summaries, statements and API tokens."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "term_changes",
        _id(),
        _contract(),
        *_required(sa.Text, "term"),
        sa.Column("since", sa.Text),
        *_required(sa.Text, "value"),
    )
    op.create_index("term_changes_by_contract", "term_changes", ["contract"])
    op.create_table(
        "archived_contracts", _contract(key=True), *_required(sa.BigInteger, "archived")
    )
    op.create_table(
        "retired_sites",
        _contract(key=True),
        sa.Column("site", sa.Text, primary_key=True),
        *_required(sa.BigInteger, "retired"),
    )
    op.create_table(
        "voids",
        _id(),
        _contract(),
        sa.Column("site", sa.Text),
        sa.Column("signer", sa.Text),
        sa.Column("start", sa.BigInteger),
        sa.Column("stop", sa.BigInteger),
        *_required(sa.Text, "reason"),
        *_required(sa.BigInteger, "created"),
        sa.Column("undone", sa.BigInteger),
    )
    op.create_index("voids_by_contract", "voids", ["contract"])
    op.create_table(
        "month_summaries",
        _contract(key=True),
        sa.Column("month", sa.Text, primary_key=True),
        *_required(sa.Boolean, "over_limit has_warnings"),
        *_required(sa.Text, "summary sites"),
    )
    op.create_table("reporting", _contract(key=True), *_required(sa.Text, "progress"))
    op.create_table(
        "statements",
        _id(),
        _contract(),
        *_required(sa.Text, "month"),
        *_required(sa.Integer, "number"),
        *_required(sa.BigInteger, "issued start stop"),
        *_required(sa.Text, "terms summary text sums"),
        sa.UniqueConstraint("contract", "month", "number", name="statements_by_name"),
    )
    op.create_index("statements_by_month", "statements", ["month"])
    op.create_table(
        "api_tokens",
        sa.Column("name", sa.Text, primary_key=True),
        *_required(sa.Text, "digest"),
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id")),
        *_required(sa.BigInteger, "created"),
        sa.Column("revoked", sa.BigInteger),
        sa.UniqueConstraint("digest", name="api_tokens_by_digest"),
    )
    op.add_column("months", sa.Column("changed", sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("streams", sa.Column("received", sa.BigInteger))
    op.add_column("month_sums", sa.Column("days", sa.Text))
    # A month gets its summary when it is added up, so every month is added up again.
    op.execute("UPDATE months SET summed_lines = 0")


def _id() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def _contract(*, key: bool = False) -> sa.Column[str]:
    reference = sa.ForeignKey("contracts.id")
    return sa.Column("contract", sa.Text, reference, primary_key=key, nullable=False)


def _required(kind: type[sa.types.TypeEngine[Any]], names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]
