"""A real Mosquitto, and MQTT clients that do exactly what the script says and no more."""

import getpass
import socket
import struct

from tests.support.programs import free_port, which


class Mosquitto:
    def __init__(self, programs, folder, *settings, log_types=("all",)):
        folder.mkdir(parents=True, exist_ok=True)
        self._programs = programs
        self.port = free_port()
        self.log = folder / "mosquitto.log"
        self.conf = folder / "mosquitto.conf"
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            f"log_dest file {self.log}",
            *(f"log_type {kind}" for kind in log_types),
            *settings,
        ]
        self.conf.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self.program = self._programs.start(which("mosquitto"), "-c", self.conf)
        self.program.wait_for_port(self.port)

    def client(self, client_id, **options):
        return Client(self.port, client_id, **options)


def _string(text):
    data = text.encode()
    return struct.pack("!H", len(data)) + data


class Client:
    """MQTT 3.1.1 over a bare socket. Each call returns once the broker has answered."""

    def __init__(self, port, client_id, *, clean=True, user=None, password=None, keepalive=600):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        flags = clean << 1 | (user is not None) << 7 | (password is not None) << 6
        names = [text for text in (client_id, user, password) if text is not None]
        header = _string("MQTT") + struct.pack("!BBH", 4, flags, keepalive)
        self._send(0x10, header + b"".join(map(_string, names)))
        self.session_present, self.return_code = self._expect(0x20)

    def subscribe(self, topic="t"):
        self._send(0x82, b"\0\1" + _string(topic) + b"\0")
        self._expect(0x90)
        return self

    def unsubscribe(self, topic="t"):
        self._send(0xA2, b"\0\1" + _string(topic))
        self._expect(0xB0)
        return self

    def publish(self, topic="p", payload=b"x"):
        self._send(0x32, _string(topic) + b"\0\1" + payload)
        self._expect(0x40)
        return self

    def ping(self):
        self._send(0xC0, b"")
        self._expect(0xD0)
        return self

    def disconnect(self):
        self._send(0xE0, b"")
        while self.socket.recv(4096):
            pass
        self.drop()

    def drop(self):
        self.socket.close()

    def _send(self, kind, body):
        header, rest = bytearray([kind]), len(body)
        while rest > 127:
            header.append(rest & 127 | 128)
            rest >>= 7
        self.socket.sendall(bytes([*header, rest]) + body)

    def _read(self, count):
        data = b""
        while len(data) < count:
            if not (more := self.socket.recv(count - len(data))):
                raise ConnectionError("the broker closed the connection")
            data += more
        return data

    def _expect(self, kind):
        while True:
            got, length, shift = self._read(1)[0], 0, 0
            while (byte := self._read(1)[0]) & 128:
                length, shift = length | (byte & 127) << shift, shift + 7
            body = self._read(length | byte << shift)
            if got == kind:
                return body
