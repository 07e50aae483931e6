"""A host with a sealed trail, and the seal written out again from its description."""

import contextlib
import hashlib
import hmac
import re

from meterd.trail.api import Trail
from meterd.trail.events import Kind, Point
from meterd.trail.sealing.keys import install_new_key, read_key
from meterd.trail.sealing.sink import SealedFile
from meterd.trail.settings import TrailSettings
from meterd.trail.verify.run import verify
from tests.support.clock import FakeClock

AWKWARD = {
    'quote " bracket ] slash \\ end': 'quote " bracket ] slash \\ end',
    "Zoë 日本 🙂": "Zoë 日本 🙂",
    '"] [x="y': '"] [x="y',
    "two\nlines\r\0\x1b\u2028": "two\\nlines\\r\\x00\\x1b\\u2028",
    "x chain=end integrity=00 chain=new": "x chain\\x3dend integrity\\x3d00 chain\\x3dnew",
    "End of current audit log chain": "\\x45nd of current audit log chain",
    "": "",
}
"""Text, and what a reader gets once it has undone the escapes of RFC 5424."""


def acra_lines(key, entries):
    lines, step, mac = [], hashlib.sha256(key).digest(), b""
    for entry in entries:
        mac = hmac.new(step, entry + mac, hashlib.sha256).digest()
        step = hashlib.sha256(step).digest()
        tag = hashlib.sha256(mac).hexdigest().encode()
        lines.append(entry + b" integrity=" + tag + (b"" if lines else b" chain=new"))
    return lines


def write_lines(path, lines):
    path.write_bytes(b"".join(line + b"\n" for line in lines))
    return path


def msgids(lines):
    return [line.split(b" ")[5].decode() for line in lines]


def values(name, lines):
    return re.findall(rf'\[{name}="([^"]*)"\]', b"\n".join(lines).decode())


class Host:
    def __init__(self, folder, **settings):
        self.clock = FakeClock()
        self.file, self.key_file = folder / "trail.log", folder / "trail_key.hex"
        self.settings = TrailSettings(folder / "state/trail.seal", self.file, **settings)
        install_new_key(self.settings, self.key_file)
        self.keys = [read_key(self.key_file)]

    def open(self, daemon=True, disk=None):
        sink = SealedFile(self.file, self.settings, self.clock, daemon=daemon, disk=disk)
        return Trail([sink], self.clock, flood_limit=self.settings.flood_limit)

    def run(self, *marks):
        """One life of a daemon, and so one chain."""
        with contextlib.closing(self.open()) as trail:
            note(trail, *marks)
        return self

    def new_key(self):
        path = self.key_file.with_name(f"key{len(self.keys) + 1}.hex")
        install_new_key(self.settings, path, self.clock)
        self.keys.append(read_key(path))

    def files(self):
        return sorted(self.file.parent.glob("trail*.log"))

    def lines(self):
        return [line for file in self.files() for line in file.read_bytes().splitlines()]

    def marks(self):
        return values("mark", self.lines())

    def verify(self, **options):
        return verify(self.files(), self.keys, **options)

    def verified(self, **options):
        findings = self.verify(**options)
        assert not findings.faults, findings.faults
        return findings


def note(trail, *marks):
    for mark in marks:
        trail.record(Kind.EXPORT, Point.OUTPUT, mark=mark)


def kill(trail):
    """Leaves what SIGKILL would: no lock, no timer and no last record."""
    (sink,) = trail.sinks
    with sink._lock:
        sink._closed = True
        sink._sync_timer.cancel()
        sink._writer_lock.leave()
