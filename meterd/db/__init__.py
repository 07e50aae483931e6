"""The receiver's database, on SQLite or PostgreSQL: its connection, tables and migrations.

The receiver and the ledger both keep their rows here, because an upload and its ledger entry must
be committed in one transaction. This package knows the tables, but not what the rows mean. The
queries are in `meterd.receiver.store` and `meterd.ledger`. Every SQL error leaves as a
StorageError.
"""
