"""A real Mosquitto, and MQTT clients that do exactly what the script says and no more."""

import functools
import getpass
import socket
import struct
import subprocess
from pathlib import Path

from tests.support.programs import free_port, which

VERSIONS = ("2.0", "2.1")
_SUITES = {"2.0.21": "trixie", "2.1": "forky"}
_DOWNLOADER = Path(__file__).parents[2] / "scripts" / "other-mosquitto"


@functools.cache
def mosquitto_program(version="2.0"):
    """`2.0` is the system's. `2.0.21` and `2.1` come from later releases of Debian."""
    if version in _SUITES:
        program = subprocess.check_output([_DOWNLOADER, _SUITES[version]], text=True).strip()
    else:
        program = which("mosquitto")
    usage = subprocess.run([program, "-h"], capture_output=True, text=True).stdout
    assert f"mosquitto version {version}" in usage, f"{program} is not {version}:\n{usage}"
    return program


class Mosquitto:
    """`log_dest` replaces the log file, and `options` are those of `Programs.start`."""

    def __init__(
        self,
        programs,
        folder,
        *settings,
        log_types=("all",),
        version="2.0",
        log_dest=None,
        **options,
    ):
        folder.mkdir(parents=True, exist_ok=True)
        self._programs, self._options, self.version = programs, options, version
        self.port = free_port()
        self.log = folder / "mosquitto.log"
        self.conf = folder / "mosquitto.conf"
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            f"log_dest {log_dest or f'file {self.log}'}",
            *(f"log_type {kind}" for kind in log_types),
            *settings,
        ]
        self.conf.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        program = mosquitto_program(self.version)
        self.program = self._programs.start(program, "-c", self.conf, **self._options)
        self.program.wait_for_port(self.port)

    def client(self, client_id, **options):
        return Client(self.port, client_id, **options)


def _string(text):
    data = text.encode()
    return struct.pack("!H", len(data)) + data


class Client:
    """MQTT over a bare socket. Each call returns once the broker has answered.

    `level` is 3 for MQTT 3.1, 4 for 3.1.1, or 5. `over` is a socket to use in place of `port`.
    """

    def __init__(
        self,
        port,
        client_id,
        *,
        clean=True,
        user=None,
        password=None,
        keepalive=600,
        level=4,
        over=None,
    ):
        self.socket = over or socket.create_connection(("127.0.0.1", port), timeout=60)
        self._no_properties = b"\0" * (level == 5)
        flags = clean << 1 | (user is not None) << 7 | (password is not None) << 6
        names = [text for text in (client_id, user, password) if text is not None]
        header = _string("MQIsdp" if level == 3 else "MQTT")
        header += struct.pack("!BBH", level, flags, keepalive)
        if level == 5:  # The session is kept for a day unless it is clean, as in older versions.
            header += b"\5\x11" + struct.pack("!I", 0 if clean else 86400)
        self._send(0x10, header + b"".join(map(_string, names)))
        self.session_present, self.return_code = self._expect(0x20)[:2]

    def subscribe(self, topic="t"):
        self._send(0x82, b"\0\1" + self._no_properties + _string(topic) + b"\0")
        self._expect(0x90)
        return self

    def unsubscribe(self, topic="t"):
        self._send(0xA2, b"\0\1" + self._no_properties + _string(topic))
        self._expect(0xB0)
        return self

    def publish(self, topic="p", payload=b"x"):
        self._send(0x32, _string(topic) + b"\0\1" + self._no_properties + payload)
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
