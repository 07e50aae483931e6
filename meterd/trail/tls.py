"""The files that TLS to a syslog server needs. They are read anew for every connection."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from meterd.errors import ConfigError

if TYPE_CHECKING:
    import ssl


@dataclass(frozen=True)
class TlsFiles:
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def context(self) -> "ssl.SSLContext":
        """The server's name and certificate are always checked."""
        from meterd.base.tls import client_context

        context = client_context(self.ca_file, with_system=False)
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError:
                raise ConfigError(
                    "cert_file and key_file must be a certificate and its key, "
                    "in PEM form and without a passphrase"
                ) from None
        return context
