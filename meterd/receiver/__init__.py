"""The vendor's service: it accepts lines, gives receipts, and shows the figures.

Lines arrive as uploads (`handlers`), as files sent by hand (`imports`), or from an upstream
receiver (`relay`). In each case `checker` verifies their signatures and `store` keeps them.
`figures` adds them up by month. `app` builds the HTTP server from `web` and `ledger_api`, and
`context` holds what all of these share.

Logins, rate limits and sums are kept in the database, so several receivers can share one. Database
work blocks, so it runs in threads and never on the event loop.
"""
