"""More kinds of client for a real Mosquitto: over websockets, and by the thousand."""

import base64
import os
import resource
import socket
import struct

from tests.support.mosquitto import Client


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
            b"GET /mqtt HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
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
