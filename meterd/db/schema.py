"""The tables as they are after every migration in `migrations/`.

A change here needs a new migration, and a test compares the two. The ledger's full-text index
differs by engine, so only its migration has it. Times are seconds since 1970 unless a comment says
otherwise.
"""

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

# `digest` is a hash of the secret, and `uses` is the number of sites that may join.
invitations = Table(
    "invitations",
    metadata,
    Column("id", Text, primary_key=True),
    Column("contract", Text, ForeignKey("contracts.id"), nullable=False),
    Column("digest", Text, nullable=False),
    Column("created", BigInteger, nullable=False),
    Column("expires", BigInteger, nullable=False),
    Column("uses", Integer, nullable=False),
    Column("revoked", BigInteger),
)

invitation_uses = Table(
    "invitation_uses",
    metadata,
    Column("invitation", Text, ForeignKey("invitations.id"), primary_key=True),
    Column("fingerprint", Text, primary_key=True),
    Column("site", Text, nullable=False),
    Column("address", Text),
    Column("time", BigInteger, nullable=False),
    Column("confirmation", Text, nullable=False),
)

# The upstream receiver's statements, which a relay keeps for its sites in the order they came.
relayed_statements = Table(
    "relayed_statements",
    metadata,
    Column("contract", Text, ForeignKey("contracts.id"), primary_key=True),
    Column("id", Text, primary_key=True),
    Column("position", Integer, nullable=False),
    Column("text", Text, nullable=False),
)

# `counters` is the range set of the stream's lines, so that a sync never has to read them.
# A stream of type C holds coverage records, and its `last_stamp` is the last second they cover.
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
    # When its latest line arrived, by the receiver's clock. Version 0.1 did not note that.
    Column("received", BigInteger),
    UniqueConstraint("contract", "instance", "type", name="streams_by_name"),
    Index("streams_by_end", "contract", "last_stamp"),
)

# A variant above 0 flags a conflict: the same counter with other content.
# Coverage records are here too, each stamped with its start.
# PostgreSQL does not have the foreign key. It would run a query for each row, which costs as much
# as storing the row, and no stream is ever deleted.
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
    Column("changed", BigInteger, nullable=False, server_default="0"),  # A bit for each day.
    _partial_index("months_behind", "contract", where="summed_lines < lines"),
)

month_sums = Table(
    "month_sums",
    metadata,
    Column("contract", Text, ForeignKey("contracts.id"), primary_key=True),
    Column("month", Text, primary_key=True),
    Column("sums", Text, nullable=False),
    Column("days", Text),
)

settings_in_force = Table(
    "settings_in_force",
    metadata,
    Column("receiver", Text, primary_key=True),
    Column("since", BigInteger, nullable=False),
    Column("digests", Text, nullable=False),
)


# The remaining tables are the ledger's.

# Ordered by code point on both engines, which is what a prefix or a range needs of an index.
_Key = Text().with_variant(Text(collation="C"), "postgresql")
_INDEXED = ("actor_id", "action", "entity_type", "entity_id")

# `seal` covers the rest of the row, so that no secret or key can be planted in the database.
applications = Table(
    "ledger_applications",
    metadata,
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("organization", Text, nullable=False),
    Column("secret_digest", Text, nullable=False),
    Column("public_key", Text, nullable=False),
    Column("seal", Text, nullable=False),
    UniqueConstraint("name", name="ledger_applications_by_name"),
    UniqueConstraint("organization", name="ledger_applications_by_organization"),
)

# Writers of a chain take turns by locking its row here.
heads = Table(
    "ledger_heads",
    metadata,
    Column("chain", Text, primary_key=True),
    Column("position", BigInteger, nullable=False),
    Column("entry", Text, nullable=False),
    Column("hash", Text, nullable=False),
    Column("link", Text, nullable=False),
)

# `time` is in milliseconds. `roles` and `parameters` are JSON.
entries = Table(
    "ledger_entries",
    metadata,
    Column("number", Id, primary_key=True),
    Column("version", Integer, nullable=False),
    Column("id", _Key, nullable=False),
    Column("chain", _Key, nullable=False),
    Column("position", BigInteger, nullable=False),
    Column("time", BigInteger, nullable=False),
    Column("previous", Text, nullable=False),
    *(Column(name, _Key, nullable=False) for name in _INDEXED),
    *(
        Column(name, Text, nullable=False)
        for name in (
            *("actor_name", "roles", "entry_type", "parameters", "address"),
            *("signature", "signature_check", "challenge", "challenge_key", "challenge_check"),
            *("details", "tokens"),
        )
    ),
    Column("hash", _Key, nullable=False),
    Column("seal", Text, nullable=False),
    Index("ledger_by_position", "chain", "position", unique=True),
    Index("ledger_by_id", "id"),
    Index("ledger_by_hash", "hash"),
    Index("ledger_by_time", "chain", "time", "number"),
    *(Index(f"ledger_by_{name}", "chain", name, "time", "number") for name in _INDEXED),
)

activities = Table(
    "ledger_activities",
    metadata,
    Column("application", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("correlation_key", Text),
    Column("version", Integer, nullable=False),
    Column("record", Text, nullable=False),
    UniqueConstraint("application", "correlation_key", name="ledger_activities_by_key"),
)
