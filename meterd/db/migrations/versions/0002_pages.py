"""What the web pages need: users, sessions, loader URLs, and each month's sums."""

from collections import Counter

import sqlalchemy as sa
from alembic import op

from meterd.usage.aggregate import months_touched

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "users",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("password", sa.Text, nullable=False),
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id")),
        sa.Column("created", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "logins",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("user_name", sa.Text, sa.ForeignKey("users.name"), nullable=False),
        sa.Column("until", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "loaders",
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), primary_key=True),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("created", sa.BigInteger, nullable=False),
        sa.UniqueConstraint("digest", name="loaders_by_digest"),
    )
    months = op.create_table(
        "months",
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), primary_key=True),
        sa.Column("month", sa.Text, primary_key=True),
        sa.Column("lines", sa.BigInteger, nullable=False),
        sa.Column("summed_lines", sa.BigInteger, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("claimed", sa.BigInteger, nullable=False),
        sa.Column("peak", sa.Double),
    )
    _partial_index("months_behind", "months", ["contract"], "summed_lines < lines")
    op.create_table(
        "month_sums",
        sa.Column("contract", sa.Text, sa.ForeignKey("contracts.id"), primary_key=True),
        sa.Column("month", sa.Text, primary_key=True),
        sa.Column("sums", sa.Text, nullable=False),
    )
    op.create_table(
        "settings_in_force",
        sa.Column("receiver", sa.Text, primary_key=True),
        sa.Column("since", sa.BigInteger, nullable=False),
        sa.Column("digests", sa.Text, nullable=False),
    )
    op.create_index("streams_by_end", "streams", ["contract", "last_stamp"])
    _partial_index("lines_in_conflict", "lines", ["stream", "counter"], "variant > 0")

    days = sa.text(
        "SELECT contract, min(stamp), max(stamp), count(*) FROM lines "
        "JOIN streams ON streams.id = stream GROUP BY contract, stamp / 86400"
    )
    counts: Counter[tuple[str, str]] = Counter()
    for contract, first, last, count in op.get_bind().execute(days):
        for month in months_touched(first) | months_touched(last):
            counts[contract, month] += count
    unsummed = {"summed_lines": 0, "version": 0, "claimed": 0}
    op.bulk_insert(
        months,
        [{"contract": c, "month": m, "lines": n, **unsummed} for (c, m), n in counts.items()],
    )


def _partial_index(name: str, table: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)
