"""More for a real Mosquitto: raw packets, websockets, and a real sidecar beside it."""

import base64
import os
import resource
import socket
import struct

from meterd.auditlog.folder import Folder
from meterd.sidecar.status_socket import ask_daemon
from tests.support.mosquitto import Client
from tests.support.programs import meterd


def packet(kind, *parts):
    """An MQTT packet. Text gets its length before it."""
    body = b"".join(
        struct.pack("!H", len(part.encode())) + part.encode() if isinstance(part, str) else part
        for part in parts
    )
    header, rest = bytearray([kind]), len(body)
    while rest > 127:
        header.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*header, rest]) + body


def connect_packet(client_id):
    return packet(0x10, "MQTT", struct.pack("!BBH", 4, 2, 600), client_id)


def allow_sockets(count):
    """For this process, and for the programs that it starts from now on."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(max(soft, count + 1000), hard), hard))


class _Websocket:
    """Just enough of RFC 6455 to stand in for a socket, with frames of under 126 bytes."""

    def __init__(self, port):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._stream, self._unread = self._socket.makefile("rb"), b""
        self._socket.sendall(
            b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Protocol: mqtt\r\nSec-WebSocket-Version: 13\r\n"
            b"Sec-WebSocket-Key: %s\r\n\r\n" % base64.b64encode(os.urandom(16))
        )
        while self._stream.readline().strip():
            pass

    def sendall(self, data):
        self._socket.sendall(bytes([0x82, 0x80 | len(data), 0, 0, 0, 0]) + data)

    def recv(self, count):
        if not self._unread and (header := self._stream.read(2))[:1] == b"\x82":
            self._unread = self._stream.read(header[1])
        data, self._unread = self._unread[:count], self._unread[count:]
        return data

    def close(self):
        self._stream.close()
        self._socket.close()


class WebsocketClient(Client):
    def __init__(self, port, client_id):
        self.socket = _Websocket(port)
        self.socket.sendall(connect_packet(client_id))
        self.session_present, self.return_code = self._expect(0x20)


class Sidecar:
    """`meterd run` on a Mosquitto's log."""

    def __init__(self, programs, folder, log, slot="5s"):
        self._programs, self.folder = programs, folder
        meterd("init", folder, "--contract", "ACME-2026", "--mosquitto-log", log, "--slot", slot)
        self.start()

    def start(self):
        self.program = self._programs.meterd("run", "--conf", self.folder / "conf")
        self.program.wait_for(self.counts, "metering")

    def counts(self):
        """(active, prestarted), or None while it is blind or does not answer."""
        state = Folder(self.folder / "logs")
        live = state.state.exists() and ask_daemon(state)
        return (live.active, live.prestarted) if live and not live.blind else None

    def shows(self, active, prestarted=0):
        self.program.wait_for(lambda: self.counts() == (active, prestarted), f"{active} sessions")
