"""More for a real Mosquitto: raw packets, websockets, and a real sidecar beside it."""

import base64
import calendar
import contextlib
import gzip
import math
import os
import resource
import select
import signal
import socket
import socketserver
import struct
import threading
import time
from collections import Counter

from meterd.auditlog.folder import Folder
from meterd.sidecar.status_socket import ask_daemon
from tests.support.mosquitto import Client
from tests.support.programs import meterd, wait_until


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
    """Just enough of RFC 6455 to stand in for a socket."""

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
        size = bytes([0x80 | len(data)]) if len(data) < 126 else struct.pack("!BH", 0xFE, len(data))
        self._socket.sendall(b"\x82" + size + bytes(4) + data)

    def recv(self, count):
        if not self._unread and (header := self._stream.read(2))[:1] == b"\x82":
            size = header[1] if header[1] < 126 else int.from_bytes(self._stream.read(2))
            self._unread = self._stream.read(size)
        data, self._unread = self._unread[:count], self._unread[count:]
        return data

    def shutdown(self, how):
        self._socket.shutdown(how)

    def close(self):
        self._stream.close()
        self._socket.close()


class WebsocketClient(Client):
    def __init__(self, port, client_id, **options):
        super().__init__(port, client_id, over=_Websocket(port), **options)


class UnixClient(Client):
    def __init__(self, path, client_id, **options):
        over = socket.socket(socket.AF_UNIX)
        over.settimeout(60)
        over.connect(str(path))
        super().__init__(None, client_id, over=over, **options)


class PortMapping(socketserver.ThreadingTCPServer):
    """Passes connections on to `target`, as Docker's proxy does, so the broker sees other ports."""

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.target, self.connections = self.server_address[1], target, 0
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, request, _):
        self.connections += 1
        with contextlib.suppress(OSError), socket.socket() as onward:
            onward.connect(("127.0.0.1", self.target))
            other = {request: onward, onward: request}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Truth:
    """Each change to the true count, with the times between which the broker made it."""

    def __init__(self, slot):
        self.slot, self.changes, self.counting = slot, [], set()

    def change(self, name, counts, action):
        before = time.time()
        action()
        if counts != (name in self.counting):
            self.changes.append((before, time.time(), 1 if counts else -1))
            self.counting ^= {name}

    def bounds(self, start):
        """The least and the most that a slot can be, as the log drops fractions of a second."""
        least, most, slot = 0, 0, self.slot
        for before, after, step in self.changes:
            # The broker's clock is coarse, and it may be read a moment before the work is done.
            moments = math.floor(before - 0.02), math.floor(after)
            shares = [step * min(slot, max(0, start + slot - at)) / slot for at in moments]
            least, most = least + min(shares), most + max(shares)
        return least, most


def rotate(broker, number):
    """As Debian does: rename, reload, compress."""
    old = broker.log.rename(broker.log.with_name(f"mosquitto.log-2026030{number}"))
    broker.program.send(signal.SIGHUP)
    wait_until(broker.log.exists, "the new log")
    old.with_name(old.name + ".gz").write_bytes(gzip.compress(old.read_bytes(), 1))
    old.unlink()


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

    def slots(self):
        """The signed averages, by the start of their slot."""
        slots, file = Counter(), self.folder / "logs/audit_log.txt"
        for line in file.read_text().splitlines() if file.exists() else ():
            fields = line.split("|")
            start = calendar.timegm(time.strptime(fields[4], "%Y-%m-%d %H:%M:%S UTC"))
            slots[start] += float(fields[5])
        return slots

    def status(self):
        return meterd("status", "--conf", self.folder / "conf", expect=None)

    def shows(self, active, prestarted=0):
        self.program.wait_for(lambda: self.counts() == (active, prestarted), f"{active} sessions")
