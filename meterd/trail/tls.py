"""The files that TLS to a syslog server needs. They are read anew for every connection."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from meterd.errors import ConfigError
from meterd.text import read_text

if TYPE_CHECKING:
    import ssl


@dataclass(frozen=True)
class TlsFiles:
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def context(self) -> "ssl.SSLContext":
        """The server's name and certificate are always checked."""
        import ssl

        # Bundles carry comments in any script, which the ssl module refuses.
        trusted = self.ca_file and read_text(self.ca_file).encode("ascii", "ignore").decode()
        try:
            # Empty text would mean the system's authorities.
            context = ssl.create_default_context(cadata=None if trusted is None else f"{trusted}\n")
        except ssl.SSLError:
            raise ConfigError(f"{self.ca_file} holds no certificate in PEM form") from None
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError:
                raise ConfigError(
                    "cert_file and key_file must be a certificate and its key, "
                    "in PEM form and without a passphrase"
                ) from None
        return context
