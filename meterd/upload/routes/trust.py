"""Whose certificates are believed on the way to the receiver."""

import ssl
from pathlib import Path

from meterd.tls import client_context


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """The company's authority may sign for the proxy, and a public one for the receiver."""
    return client_context(ca_file, with_system=True)
