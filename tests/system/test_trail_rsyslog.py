"""Real rsyslog reads back every field, over every transport."""

import contextlib
import multiprocessing
import re
import signal
import socket
from datetime import datetime
from types import SimpleNamespace

import pytest
import yaml

from meterd.config.yamlfile import parse_yaml
from meterd.trail.events import Context, Kind, Point
from meterd.trail.factory import open_trail
from meterd.trail.settings import read_trail_settings
from tests.support.clock import MARCH_5, FakeClock
from tests.support.programs import Programs, free_port, wait_until
from tests.support.rsyslog import Rsyslog
from tests.support.trail import AWKWARD, note

TLS = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
TRANSPORTS = {
    "udp": ("udp", {}),
    "tcp-counted": ("tcp", {}),
    "tcp-line-feed": ("tcp", {"framing": "line-feed"}),
    "tls": ("tls", TLS),
}
FIELDS = [
    *("requestId", "requestIp", "requestPath", "sessionId"),
    *("tenantDomain", "tenantIdentification", "userId", "userName"),
]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rsyslog")
    with contextlib.closing(Programs(folder)) as programs:
        yield Rsyslog(programs, folder).start()


def trail_to(server, name, scheme, syslog, host=None, **settings):
    host = host or ("localhost" if scheme == "tls" else "127.0.0.1")
    syslog = {"url": f"{scheme}://{host}:{server.ports[scheme]}", **syslog}
    text = yaml.safe_dump({"file": "none", "syslog": syslog, **settings})
    section = parse_yaml(text, server.folder / "meterd.yaml")
    read = read_trail_settings(section, default_file="trail.log", default_app=name)
    section.finish()
    return contextlib.closing(open_trail(read, FakeClock(MARCH_5 + 0.25), daemon=True))


def marks(rows):
    return [re.search(r'\[(?:mark|count)="(\w+)"', row["msg"])[1] for row in rows]


@pytest.mark.parametrize("name", TRANSPORTS)
def test_rsyslog_reads_back_every_field(server, name):
    header = {"facility": "local3", "severity": "notice", "process_id": "p7", "sd_id": "acme@99"}
    texts = AWKWARD | {"ends in \\": "ends in \\"}
    with trail_to(server, name, *TRANSPORTS[name], **header) as trail:
        for text in texts:
            context = Context(*(f"{field} {text}" for field in FIELDS))
            trail.record(Kind.CONTRACT_CREATE, Point.INPUT, context, name=text)
        trail.record(Kind.LOGIN, Point.OUTPUT, Context(*["é" * 3000] * 8), big="x" * 9000, end="!")
        *rows, longest = server.wait_for_rows(name, len(texts) + 1)
        assert (trail.problems(), trail.dropped()) == ([], 0)
    for row, text in zip(rows, texts.values(), strict=True):
        assert row.pop("parsed")["rfc5424-sd"] == {
            "acme@99": {
                "auditPoint": "METHOD_INPUT",
                "crudType": "CREATE",
                **{field: f"{field} {text}" for field in FIELDS},
            }
        }
        message = re.sub(r'\\(["\\\]])', r"\1", row.pop("msg").removeprefix("\ufeff"))
        assert message == f'Create a contract [name="{text}"]'
        assert datetime.fromisoformat(row.pop("timereported")).timestamp() == MARCH_5 + 0.25
        assert row == {
            "syslogfacility": "19",
            "syslogseverity": "5",
            "hostname": socket.gethostname(),
            "app-name": name,
            "procid": "p7",
            "msgid": "CONTRACT_CREATE",
        }
    assert longest["msg"].endswith('..."] [end="!"]')


@pytest.mark.parametrize(
    ("syslog", "host", "cause"),
    [
        ({}, "localhost", "its certificate is not trusted"),
        (TLS, "127.0.0.1", "its certificate is not trusted"),
    ],
    ids=["unknown authority", "wrong name"],
)
def test_nothing_goes_to_a_server_that_is_not_trusted(server, syslog, host, cause):
    with trail_to(server, "untrusted", "tls", syslog, host) as trail:
        note(trail, "private")
        assert cause in wait_until(trail.problems, "the refusal")[0]
    assert (server.rows("untrusted"), trail.dropped()) == ([], 1)


def test_records_wait_for_a_dead_server_and_the_excess_is_counted(programs, tmp_path):
    server = Rsyslog(programs, tmp_path)
    with trail_to(server, "patient", "tcp", {"queue": 3}) as trail:
        note(trail, *"abcde")
        assert trail.dropped() == 2
        wait_until(lambda: "cannot reach" in trail.problems()[0], "the failure")
        rows = server.start().wait_for_rows("patient", 4)
        assert (marks(rows), rows[3]["msgid"]) == (["a", "b", "c", "2"], "TRAIL_GAP")
        server.program.kill()
        (tmp_path / "rsyslog.pid").unlink()
        note(trail, "f")
        assert marks(server.start().wait_for_rows("patient", 5))[4:] == ["f"]
        wait_until(lambda: not trail.problems(), "the recovery")


def lost(rows):
    return sum(int(mark) for mark in marks([row for row in rows if row["msgid"] == "TRAIL_GAP"]))


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_what_earlier_processes_could_not_send_is_reported_once(programs, tmp_path, scheme):
    server = Rsyslog(programs, tmp_path)
    for records in ("abcde", "fg"):
        with trail_to(server, "restarted", scheme, {"queue": 3}) as trail:
            note(trail, *records)
    server.start()
    with trail_to(server, "restarted", scheme, {}) as trail:
        note(trail, "h")
    with trail_to(server, "restarted", scheme, {}) as trail:
        note(trail, "i")
    assert marks(server.wait_for_rows("restarted", 3)) == ["h", "7", "i"]
    assert not list(tmp_path.rglob("syslog-unsent-*"))


def test_datagrams_that_were_refused_are_reported_when_the_server_is_back(programs, tmp_path):
    server = Rsyslog(programs, tmp_path)
    with trail_to(server, "refused", "udp", {}) as trail:
        note(trail, "a", "b")
        wait_until(lambda: trail.dropped() == 2, "both refusals")
        server.start()
        note(trail, "c")
        wait_until(lambda: lost(server.rows("refused")) >= 2, "the gaps")
    assert lost(server.rows("refused")) == 2


def test_a_running_process_keeps_its_own_records_and_a_killed_one_is_reported(programs, tmp_path):
    server = Rsyslog(programs, tmp_path)
    absent = SimpleNamespace(folder=tmp_path, ports={"tcp": free_port()})

    def run_until_killed():
        with trail_to(absent, "killed", "tcp", {}) as trail:
            note(trail, "a", "b")
            signal.pause()

    other = multiprocessing.get_context("fork").Process(target=run_until_killed, daemon=True)
    other.start()
    wait_until(
        lambda: any('"records": 2' in path.read_text() for path in tmp_path.rglob("syslog-*")),
        "the note",
    )
    server.start()
    with trail_to(server, "killed", "tcp", {}) as trail:
        note(trail, "c")
    other.kill()
    other.join()
    with trail_to(server, "killed", "tcp", {}) as trail:
        note(trail, "d")
    assert marks(server.wait_for_rows("killed", 3)) == ["c", "d", "2"]
