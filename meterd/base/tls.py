"""TLS for meterd's outgoing connections: which certificate authorities a client trusts.

A CA file is converted to DER here, because OpenSSL does not read a PEM file in every encoding that
an editor may save it in.
"""

import re
import ssl
from pathlib import Path

from meterd.base.text import marked_encoding, read_small_file
from meterd.errors import ConfigError

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----([A-Za-z0-9+/=\s]*)-----END CERTIFICATE-----")


def client_context(ca_file: Path | None, *, with_system: bool) -> ssl.SSLContext:
    """A context that trusts the authorities in `ca_file`, which may be PEM or DER.

    It trusts the system's authorities if there is no `ca_file`, or if `with_system` is set.
    """
    try:
        authorities = _read_authorities(ca_file) if ca_file else None
        context = ssl.create_default_context(cadata=authorities)
    except (ssl.SSLError, ValueError):
        raise ConfigError(
            f"{ca_file}: holds no readable certificate; expected a CA file in PEM or DER"
        ) from None
    if ca_file and with_system:
        context.load_default_certs()
    # Python 3.13 made this the default, and many a company's home-made authority fails it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    # An issuing authority is enough without the root above it, as it is for curl.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def last_expiry(ca_file: Path) -> float | None:
    """When the last of the file's authorities expires. Raises ConfigError if it is unusable."""
    authorities = client_context(ca_file, with_system=False).get_ca_certs()
    return max((ssl.cert_time_to_seconds(str(a["notAfter"])) for a in authorities), default=None)


def _read_authorities(path: Path) -> bytes:
    """As DER. Never empty, which would stand for the system's authorities."""
    data = read_small_file(path)
    blocks = _PEM.findall(data.decode(marked_encoding(data) or "latin-1", errors="replace"))
    der = b"".join(
        ssl.PEM_cert_to_DER_cert(ssl.PEM_HEADER + "".join(block.split()) + ssl.PEM_FOOTER)
        for block in blocks
    )
    return der or data or b"\0"
