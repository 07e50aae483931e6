"""The receiver's own certificate."""

import ssl

from meterd.errors import ConfigError
from meterd.receiver.settings import TlsSettings


def server_context(settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    _load(context, settings)
    return context


def renew_certificate(context: ssl.SSLContext, settings: TlsSettings) -> None:
    """Tries the files elsewhere first, as a failure halfway would leave `context` unusable."""
    server_context(settings)
    _load(context, settings)


def _load(context: ssl.SSLContext, settings: TlsSettings) -> None:
    names = " and ".join(str(path) for path in (settings.cert_file, settings.key_file) if path)
    try:
        # Without a password, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except ssl.SSLError:
        raise ConfigError(
            f"tls: {names}: not a certificate and its key; "
            "give both in PEM form, the key without a passphrase"
        ) from None
    except OSError as error:
        raise ConfigError(f"tls: cannot read {names}: {error.strerror}") from None
