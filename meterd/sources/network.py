"""What all network sources share: their TLS settings, and connection errors in plain words."""

import os
import socket
import ssl
from pathlib import Path

from meterd.base.text import printable, read_small_file
from meterd.base.tls import client_context
from meterd.config.yamlfile import Section
from meterd.errors import ConfigError

_KEYS = ("ca_file", "cert_file", "key_file")


def read_tls(section: Section, url: str, secure_scheme: str) -> ssl.SSLContext | None:
    """None for a plain URL. The server's name and certificate are always checked."""
    paths = {key: path for key in _KEYS if (path := section.path(key))}
    if not url.lower().startswith(f"{secure_scheme}:"):
        for key in paths:
            section.fail(key, f"has no effect without TLS; use {secure_scheme}:// or remove it")
        return None
    try:
        context = client_context(paths.get("ca_file"), with_system=False)
    except ConfigError as error:
        section.fail("ca_file", f"cannot be used: {error}")
    for key in ("cert_file", "key_file"):
        if key in paths:
            _require_pem(section, key, paths[key])
    if "cert_file" in paths:
        try:
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(paths["cert_file"], paths.get("key_file"), password="")
        except OSError:
            section.fail(
                "cert_file",
                "and key_file are not a certificate and its key; "
                "give both in PEM form, the key without a passphrase",
            )
    elif "key_file" in paths:
        section.missing("cert_file", "key_file needs the certificate that goes with it")
    return context


def _require_pem(section: Section, key: str, path: Path) -> None:
    try:
        data = read_small_file(path)
    except ConfigError as error:
        section.fail(key, f"cannot be read: {error}")
    if b"-----BEGIN" not in data:
        section.fail(key, "is not in PEM form; convert it with openssl")


def explain(error: BaseException) -> str:
    """Why a connection failed, and how to fix it."""
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = printable(error.verify_message).rstrip(".")
        return f"its certificate is not trusted ({cause}); check ca_file and the host name"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason or 'closed'}); check the port and cert_file"
    if isinstance(error, socket.gaierror):
        return "the host name is unknown; check the URL"
    if isinstance(error, TimeoutError):
        return "no answer in time; check the URL and that the broker is running"
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno).lower()}; check the URL and that the broker is running"
    return "the connection was closed; check the port, and whether it requires TLS"
