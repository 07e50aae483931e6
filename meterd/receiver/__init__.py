"""The vendor's service: it accepts lines, gives receipts, and shows the figures.

Lines arrive as uploads (`handlers`), as files sent by hand (`imports`), or from an upstream
receiver (`relay`). In each case `checker` verifies their signatures and `store` keeps them.
Coverage records take the same ways. `enrolment` lets a site add its own key. `figures` adds the
lines up by month, and `billing` closes a month with a statement. `app` builds the HTTP server from
`web` and `ledger_api`, and `context` holds what all of these share.

Logins, rate limits and sums are kept in the database, so several receivers can share one. Database
work blocks, so it runs in threads and never on the event loop.
"""
