"""The tables of the month-end. They share `metadata`, and its rules, with `schema`."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Index,
    Integer,
    Table,
    Text,
    UniqueConstraint,
)

from meterd.db.schema import Id, metadata


def _contract(*, key: bool = False) -> Column[str]:
    return Column("contract", Text, ForeignKey("contracts.id"), primary_key=key, nullable=False)


# In the order in which they were made. `since` is a day, or NULL for every month that is not
# closed. `value` is JSON.
term_changes = Table(
    "term_changes",
    metadata,
    Column("id", Id, primary_key=True),
    _contract(),
    Column("term", Text, nullable=False),
    Column("since", Text),
    Column("value", Text, nullable=False),
    Index("term_changes_by_contract", "contract"),
)

archived_contracts = Table(
    "archived_contracts",
    metadata,
    _contract(key=True),
    Column("archived", BigInteger, nullable=False),
)

retired_sites = Table(
    "retired_sites",
    metadata,
    _contract(key=True),
    Column("site", Text, primary_key=True),
    Column("retired", BigInteger, nullable=False),
)

# A void takes out the lines that match all of `site`, `signer`, `start` and `stop` that it has.
voids = Table(
    "voids",
    metadata,
    Column("id", Id, primary_key=True),
    _contract(),
    Column("site", Text),
    Column("signer", Text),
    Column("start", BigInteger),
    Column("stop", BigInteger),
    Column("reason", Text, nullable=False),
    Column("created", BigInteger, nullable=False),
    Column("undone", BigInteger),
    Index("voids_by_contract", "contract"),
)

# Made with a month's sums, and small enough to read for every contract at once. The texts are JSON.
month_summaries = Table(
    "month_summaries",
    metadata,
    _contract(key=True),
    Column("month", Text, primary_key=True),
    Column("over_limit", Boolean, nullable=False),
    Column("has_warnings", Boolean, nullable=False),
    Column("summary", Text, nullable=False),
    Column("sites", Text, nullable=False),
)

# Made with any of a contract's sums: what its sites have reported over all months, as JSON.
reporting = Table(
    "reporting",
    metadata,
    _contract(key=True),
    Column("progress", Text, nullable=False),
)

# A row never changes. `number` is 1 for a month's first statement, and counts its amendments.
# `text` is what was signed. `terms`, `summary` and `sums` are what it was made from, as JSON.
statements = Table(
    "statements",
    metadata,
    Column("id", Id, primary_key=True),
    _contract(),
    Column("month", Text, nullable=False),
    Column("number", Integer, nullable=False),
    Column("issued", BigInteger, nullable=False),
    Column("start", BigInteger, nullable=False),
    Column("stop", BigInteger, nullable=False),
    Column("terms", Text, nullable=False),
    Column("summary", Text, nullable=False),
    Column("text", Text, nullable=False),
    Column("sums", Text, nullable=False),
    UniqueConstraint("contract", "month", "number", name="statements_by_name"),
    Index("statements_by_month", "month"),
)

# `digest` is that of the secret. A token with a `contract` reads that one alone.
api_tokens = Table(
    "api_tokens",
    metadata,
    Column("name", Text, primary_key=True),
    Column("digest", Text, nullable=False),
    Column("contract", Text, ForeignKey("contracts.id")),
    Column("created", BigInteger, nullable=False),
    Column("revoked", BigInteger),
    UniqueConstraint("digest", name="api_tokens_by_digest"),
)
