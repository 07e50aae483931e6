"""The outputs that may be slow or unreachable: the console and a syslog server.

Each is written by its own thread from a bounded queue, so the caller never waits for it. Their
records are not sealed.
"""
