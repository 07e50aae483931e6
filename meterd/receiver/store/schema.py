"""The tables as they are now, after `migrations/`. Times are seconds since 1970."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    text,
)

metadata = MetaData()

# SQLite numbers rows by itself only in a column declared exactly INTEGER.
Id = BigInteger().with_variant(Integer, "sqlite")


def _partial_index(name: str, *columns: str, where: str) -> Index:
    return Index(name, *columns, sqlite_where=text(where), postgresql_where=text(where))


contracts = Table(
    "contracts",
    metadata,
    Column("id", Text, primary_key=True),
    Column("created", BigInteger, nullable=False),
    Column("session_limit", BigInteger),
    Column("expires", Text),
    Column("online_password", Text),
)

contract_keys = Table(
    "contract_keys",
    metadata,
    Column("contract", Text, ForeignKey("contracts.id"), primary_key=True),
    Column("fingerprint", Text, primary_key=True),
    Column("der", LargeBinary, nullable=False),
    Column("relay", Boolean, nullable=False),
    Column("added", BigInteger, nullable=False),
    Column("revoked", BigInteger),
    Index("contract_keys_by_fingerprint", "fingerprint"),
)

# `counters` is the range set of the stream's lines, so that a sync never has to read them.
streams = Table(
    "streams",
    metadata,
    Column("id", Id, primary_key=True),
    Column("contract", Text, ForeignKey("contracts.id"), nullable=False),
    Column("instance", Text, nullable=False),
    Column("type", Text, nullable=False),
    Column("mac", Text, nullable=False),
    Column("signer", Text, nullable=False),
    Column("counters", Text, nullable=False),
    Column("first_stamp", BigInteger, nullable=False),
    Column("last_stamp", BigInteger, nullable=False),
    UniqueConstraint("contract", "instance", "type", name="streams_by_name"),
    Index("streams_by_end", "contract", "last_stamp"),
)

# A variant above 0 flags a conflict: the same counter with other content.
lines = Table(
    "lines",
    metadata,
    Column("stream", Id, ForeignKey("streams.id"), primary_key=True),
    Column("counter", BigInteger, primary_key=True),
    Column("variant", Integer, primary_key=True),
    Column("stamp", BigInteger, nullable=False),
    Column("text", Text, nullable=False),
    Index("lines_by_stamp", "stream", "stamp"),
    _partial_index("lines_in_conflict", "stream", "counter", where="variant > 0"),
)

uploads = Table(
    "uploads",
    metadata,
    Column("id", Id, primary_key=True),
    Column("contract", Text, ForeignKey("contracts.id"), nullable=False),
    Column("envelope", Text, nullable=False),
    Column("sender", Text, nullable=False),
    Column("address", Text),
    Column("sent", BigInteger, nullable=False),
    Column("received", BigInteger, nullable=False),
    Column("trail", Text),
    Column("receipt", Text, nullable=False),
    UniqueConstraint("envelope", name="uploads_by_envelope"),
    Index("uploads_by_contract", "contract", "received"),
)

attempts = Table(
    "attempts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("until", BigInteger, nullable=False),
    Column("count", Integer, nullable=False),
    Index("attempts_by_end", "until"),
)

# A user with a `contract` sees that one alone. The others are staff.
users = Table(
    "users",
    metadata,
    Column("name", Text, primary_key=True),
    Column("password", Text, nullable=False),
    Column("contract", Text, ForeignKey("contracts.id")),
    Column("created", BigInteger, nullable=False),
)

# `digest` is that of the cookie. `id` has nothing to do with it, and may be shown.
logins = Table(
    "logins",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("id", Text, nullable=False),
    Column("user_name", Text, ForeignKey("users.name"), nullable=False),
    Column("until", BigInteger, nullable=False),
)

loaders = Table(
    "loaders",
    metadata,
    Column("contract", Text, ForeignKey("contracts.id"), primary_key=True),
    Column("digest", Text, nullable=False),
    Column("created", BigInteger, nullable=False),
    UniqueConstraint("digest", name="loaders_by_digest"),
)

# `lines` grows with every line that may change the month, and `summed_lines` is what it was when
# the sums were made. They lie in a table of their own, as this row is written far more often.
months = Table(
    "months",
    metadata,
    Column("contract", Text, ForeignKey("contracts.id"), primary_key=True),
    Column("month", Text, primary_key=True),
    Column("lines", BigInteger, nullable=False),
    Column("summed_lines", BigInteger, nullable=False),
    Column("version", Integer, nullable=False),
    Column("claimed", BigInteger, nullable=False),
    Column("peak", Double),
    _partial_index("months_behind", "contract", where="summed_lines < lines"),
)

month_sums = Table(
    "month_sums",
    metadata,
    Column("contract", Text, ForeignKey("contracts.id"), primary_key=True),
    Column("month", Text, primary_key=True),
    Column("sums", Text, nullable=False),
)

settings_in_force = Table(
    "settings_in_force",
    metadata,
    Column("receiver", Text, primary_key=True),
    Column("since", BigInteger, nullable=False),
    Column("digests", Text, nullable=False),
)
