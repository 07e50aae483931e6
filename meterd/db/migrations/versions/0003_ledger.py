"""The ledger: applications, chains of entries with their indexes, and the GDPR register."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
# Each indexed field, and how many of a million entries typically share one value of it.
_INDEXED = {"actor_id": 500, "action": 50_000, "entity_type": 100_000, "entity_id": 20}


def upgrade() -> None:
    op.create_table(
        "ledger_applications",
        sa.Column("id", sa.Text, primary_key=True),
        *_texts("name organization secret_digest public_key seal"),
        sa.UniqueConstraint("name", name="ledger_applications_by_name"),
        sa.UniqueConstraint("organization", name="ledger_applications_by_organization"),
    )
    op.create_table(
        "ledger_heads",
        sa.Column("chain", sa.Text, primary_key=True),
        sa.Column("position", sa.BigInteger, nullable=False),
        *_texts("entry hash link"),
    )
    op.create_table(
        "ledger_activities",
        sa.Column("application", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("correlation_key", sa.Text),
        sa.Column("version", sa.Integer, nullable=False),
        *_texts("record"),
        sa.UniqueConstraint("application", "correlation_key", name="ledger_activities_by_key"),
    )
    op.create_table(
        "ledger_entries",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("version", sa.Integer, nullable=False),
        *_texts("id chain", _KEY),
        sa.Column("position", sa.BigInteger, nullable=False),
        sa.Column("time", sa.BigInteger, nullable=False),
        *_texts("previous"),
        *_texts(" ".join(_INDEXED), _KEY),
        *_texts("actor_name roles entry_type parameters address signature signature_check"),
        *_texts("challenge challenge_key challenge_check details tokens"),
        *_texts("hash", _KEY),
        *_texts("seal"),
    )
    op.create_index("ledger_by_position", "ledger_entries", ["chain", "position"], unique=True)
    op.create_index("ledger_by_id", "ledger_entries", ["id"])
    op.create_index("ledger_by_hash", "ledger_entries", ["hash"])
    op.create_index("ledger_by_time", "ledger_entries", ["chain", "time", "number"])
    for name in _INDEXED:
        op.create_index(f"ledger_by_{name}", "ledger_entries", ["chain", name, "time", "number"])
    if op.get_bind().dialect.name == "sqlite":
        _index_text_in_sqlite()
        _advise_sqlite()
    else:
        op.execute(
            "CREATE INDEX ledger_by_token ON ledger_entries "
            "USING gin (array_to_tsvector(string_to_array(btrim(tokens), ' '))) "
            "WITH (gin_pending_list_limit = 256)"
        )


def _texts(names: str, kind: sa.Text | None = None) -> list[sa.Column[str]]:
    return [sa.Column(name, kind or sa.Text(), nullable=False) for name in names.split()]


def _index_text_in_sqlite() -> None:
    op.execute(
        "CREATE VIRTUAL TABLE ledger_tokens "
        "USING fts5(tokens, content='', detail=none, columnsize=0, tokenize=ascii)"
    )
    op.execute(
        "CREATE TRIGGER ledger_entry_added AFTER INSERT ON ledger_entries BEGIN "
        "INSERT INTO ledger_tokens (rowid, tokens) VALUES (new.number, new.tokens); END"
    )


def _advise_sqlite() -> None:
    """Without statistics it takes a chain for ten rows, and reads all of it to save a sort."""
    op.execute("ANALYZE ledger_entries")
    shapes = {
        "position": "500000 1",
        "id": "1",
        "hash": "1",
        "time": "500000 2 1",
        **{name: f"500000 {rows} 1 1" for name, rows in _INDEXED.items()},
    }
    advice = sa.text("INSERT INTO sqlite_stat1 VALUES ('ledger_entries', :index, :shape)")
    for name, shape in shapes.items():
        op.execute(advice.bindparams(index=f"ledger_by_{name}", shape=f"1000000 {shape}"))
    op.execute("ANALYZE sqlite_master")  # Reads them in.
