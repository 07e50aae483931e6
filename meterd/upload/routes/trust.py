"""Whose certificates are believed."""

import re
import ssl
from pathlib import Path

from meterd.errors import ConfigError
from meterd.text import marked_encoding, read_small_file

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]*)-----END CERTIFICATE-----")


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Trusts the system's authorities and the company's, whose file may be PEM or DER."""
    context = ssl.create_default_context()
    # Python 3.13 made this the default, and many a company's home-made authority fails it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if ca_file is None:
        return context
    data = read_small_file(ca_file)
    blocks = _PEM.findall(data.decode(marked_encoding(data) or "latin-1", errors="replace"))
    try:
        der = b"".join(
            ssl.PEM_cert_to_DER_cert(ssl.PEM_HEADER + "".join(block.split()) + ssl.PEM_FOOTER)
            for block in blocks
        )
        context.load_verify_locations(cadata=der or data or b"\0")
    except (ssl.SSLError, ValueError):
        raise ConfigError(
            f"{ca_file}: holds no readable certificate; expected a CA file in PEM or DER"
        ) from None
    return context
