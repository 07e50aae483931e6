"""The ledger's tables. The full-text index differs by engine, and only its migration has it."""

from sqlalchemy import BigInteger, Column, Index, Integer, Table, Text, UniqueConstraint

from meterd.receiver.store.schema import Id, metadata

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
