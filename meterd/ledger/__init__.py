"""A searchable record of business events that shows when somebody has tampered with it.

Each application has one chain of entries, and the receiver's own events go into the system chain.
An entry has two links to the one before it. The hash (`entry`) is LogSentinel's, and any client can
recompute it. The seal (`seal`) needs the receiver's key, so access to the database is not enough to
forge it.

`chain` appends entries. `query`, `fulltext` and `search` find them. `verify` checks both links,
`witness` detects a database that was rolled back, and `monitor` runs the two on a schedule. `gdpr`
keeps the register of processing activities. Nothing here knows of HTTP: the routes are in
`meterd.receiver.ledger_api`.
"""
