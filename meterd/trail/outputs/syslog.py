"""Sends records to a syslog server, over UDP (RFC 5426), TCP (RFC 6587) or TLS (RFC 5425).

Syslog has no acknowledgements. The connection is opened when a record needs it, checked before each
record, and dropped after any error. The queue in front then sends that record again.
"""

import contextlib
import socket

from meterd.errors import ConfigError
from meterd.trail.outputs.queue import Output
from meterd.trail.settings import Framing, SyslogSettings

_TIMEOUT_SECONDS = 10
_REFUSAL_SECONDS = 0.05


class SyslogOutput(Output):
    """The base of the syslog outputs, which holds the socket and explains its errors."""

    def __init__(self, settings: SyslogSettings) -> None:
        self._settings = settings
        self._socket: socket.socket | None = None
        self.name = f"the syslog server {settings.host}:{settings.port}"

    def explain(self, error: OSError) -> str:
        if untrusted := getattr(error, "verify_message", None):
            return (
                f"its certificate is not trusted ({untrusted.rstrip('.')}); "
                "check trail.syslog.ca_file and the host name"
            )
        return f"{error.strerror or error}; check trail.syslog and that the server is running"

    def close(self) -> None:
        self._drop_connection()

    def _drop_connection(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None


class UdpOutput(SyslogOutput):
    """The output to a syslog server over UDP, with one record in each datagram."""

    _failures = 0

    def send(self, record: bytes) -> None:
        try:
            if self._socket is None:
                found = socket.getaddrinfo(
                    self._settings.host, self._settings.port, type=socket.SOCK_DGRAM
                )
                # A server often listens on only one of the addresses that its name has.
                family, kind, _, _, address = found[self._failures % len(found)]
                self._socket = socket.socket(family, kind)
                self._socket.connect(address)
            self._socket.send(record)
        except OSError:
            self._failures += 1
            self._drop_connection()
            raise

    def lost_earlier_record(self, error: OSError) -> bool:
        return isinstance(error, ConnectionRefusedError)

    def last_record_was_refused(self) -> bool:
        try:
            if self._socket:
                self._socket.settimeout(_REFUSAL_SECONDS)
                self._socket.recv(1)
        except OSError as error:
            return self.lost_earlier_record(error)
        return False


class TcpOutput(SyslogOutput):
    """The output to a syslog server over TCP, with or without TLS."""

    def send(self, record: bytes) -> None:
        counted = self._settings.framing is Framing.OCTET_COUNT
        try:
            if self._socket and self._has_hung_up(self._socket):
                self._drop_connection()
            self._socket = self._socket or self._connect()
            self._socket.sendall(b"%d %b" % (len(record), record) if counted else record + b"\n")
        except OSError:
            self._drop_connection()
            raise

    def close(self) -> None:
        """Closing with anything unread would reset the connection, and lose the last records."""
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.settimeout(1)
                if self._settings.tls:
                    self._socket.unwrap()  # type: ignore[attr-defined]
                self._socket.shutdown(socket.SHUT_WR)
                self._socket.recv(1 << 16)
        self._drop_connection()

    def _connect(self) -> socket.socket:
        settings = self._settings
        try:
            context = settings.tls and settings.tls.context()
        except ConfigError as error:
            raise OSError(str(error)) from None
        connection = socket.create_connection((settings.host, settings.port), _TIMEOUT_SECONDS)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if not context:
            return connection
        self._socket = secure = context.wrap_socket(connection, server_hostname=settings.host)
        # In TLS 1.3, a server refuses our certificate only after the handshake.
        if self._has_hung_up(secure, wait=0.2):
            raise OSError("it hung up after the TLS handshake, so it may have refused cert_file")
        return secure

    @staticmethod
    def _has_hung_up(connection: socket.socket, wait: float = 0.0) -> bool:
        """The first record sent after a hang-up would vanish without an error."""
        connection.settimeout(wait)
        try:
            return not connection.recv(1 << 16)
        except OSError as error:
            # The ssl module, which may not be loaded, has its own error for "nothing yet".
            nothing_yet = isinstance(error, BlockingIOError) or "WantRead" in type(error).__name__
            return not (nothing_yet or (wait and isinstance(error, TimeoutError)))
        finally:
            connection.settimeout(_TIMEOUT_SECONDS)


def syslog_output(settings: SyslogSettings) -> Output:
    return TcpOutput(settings) if settings.framing else UdpOutput(settings)
