"""Writes a broker's lines as container runtimes and syslog daemons keep them.

Each function takes one line without its line feed, and the time at which it was taken in.
"""

import json
import time
from datetime import UTC, datetime, timedelta, timezone

_GO_ESCAPES = {ord(char): f"\\u{ord(char):04x}" for char in "<>&\u2028\u2029"}


def _iso(at, zone=UTC):
    return datetime.fromtimestamp(int(at), zone).isoformat().replace("+00:00", "Z")


def _with_fraction(at, fraction, zone=UTC):
    stamp = _iso(at, zone)
    return f"{stamp[:19]}.{fraction}{stamp[19:]}".encode()


def _parts(line, size):
    return [line[start : start + size] for start in range(0, len(line), size)]


def docker_entry(text, at, stream="stderr", **more):
    entry = {"log": text, "stream": stream, **more, "time": _with_fraction(at, 12345).decode()}
    written = json.dumps(entry, ensure_ascii=False, separators=(",", ":"))
    return written.translate(_GO_ESCAPES).encode() + b"\n"


def docker(line, at):
    return docker_entry(line.decode(errors="replace") + "\n", at)


def docker_with_a_terminal_and_labels(line, at):
    return docker_entry(line.decode(errors="replace") + "\r\n", at, "stdout", attrs={"tag": "mq"})


def docker_split(line, at):
    return b"".join(docker_entry(p, at) for p in _parts(line.decode(errors="replace") + "\n", 40))


def containerd(line, at):
    return b"%b stderr F %b\n" % (_with_fraction(at, 1234567), line)


def cri_o_split(line, at):
    *first, last = _parts(line, 40)
    stamp = _with_fraction(at, 123456789, timezone(timedelta(hours=5, minutes=30)))
    parts = [(b"P", part) for part in first] + [(b"F", last)]
    return b"".join(b"%b stdout %b %b\n" % (stamp, *part) for part in parts)


def kubectl(line, at):
    return b"%b %b\n" % (_with_fraction(at, 123456789), line)


def _syslog(header, tab=b"#011"):
    def wrap(line, at, tag=b"mosquitto"):
        local = time.localtime(at)
        fields = {
            b"named": time.strftime("%b %e %H:%M:%S", local).encode(),
            b"ctime": time.asctime(local).encode(),
            b"iso": _with_fraction(at, 123456, timezone(timedelta(hours=-8))),
            b"short": time.strftime("%Y-%m-%dT%H:%M:%S%z", local).encode(),
            b"epoch": b"%d.123456" % at,
            b"tag": tag,
        }
        return header % fields + line.replace(b"\t", tab) + b"\n"

    return wrap


CONTAINERS = {
    wrap.__name__: wrap
    for wrap in (
        *(docker, docker_with_a_terminal_and_labels, docker_split),
        *(containerd, cri_o_split, kubectl),
    )
}
SYSLOGS = {
    "rsyslog": _syslog(b"%(iso)b mq1 %(tag)b[812]: "),
    "rsyslog_traditional": _syslog(b"%(named)b mq1 %(tag)b[812]: "),
    "rfc_5424": _syslog(b'<29>1 %(iso)b mq1 %(tag)b 812 - [meta a="\\] b"] '),
    "syslog_ng": _syslog(b"%(named)b mq1.example.com %(tag)b[812]: ", b"\t"),
    "busybox": _syslog(b"%(named)b mq1 daemon.notice %(tag)b[812]: ", b"^I"),
    "openwrt": _syslog(b"%(ctime)b daemon.notice %(tag)b[812]: ", b"\t"),
    "journalctl_iso": _syslog(b"%(short)b mq1 %(tag)b[812]: ", b" " * 8),
    "journalctl_unix": _syslog(b"%(epoch)b mq1 %(tag)b[812]: ", b" " * 8),
}
WRAPPERS = CONTAINERS | SYSLOGS


def wrapped(wrap, text, at, **options):
    return b"".join(wrap(line, at, **options) for line in text.split(b"\n")[:-1])
