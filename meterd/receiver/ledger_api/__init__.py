"""The ledger over HTTP: an API that LogSentinel's clients can use, and a search page for staff.

`routes` authenticates a call and runs it in a thread. `requests` reads it into draft entries, and
`replies` writes the answer as JSON or XML. `openapi.yaml` describes every route, and the tests
check each answer against it.
"""
