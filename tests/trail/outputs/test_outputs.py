import contextlib
import socket
from pathlib import Path

import pytest

from meterd.config.yamlfile import parse_yaml, read_yaml
from meterd.errors import ConfigError
from meterd.trail.events import Kind, Point
from meterd.trail.factory import open_trail
from meterd.trail.outputs import queue
from meterd.trail.settings import TrailSettings, read_trail_settings
from tests.support.programs import free_port, wait_until
from tests.support.trail import note

CONF = Path(__file__).parents[3] / "conf"


def read(section):
    settings = read_trail_settings(section, default_file="../logs/trail.log", default_app="meterd")
    section.finish()
    return settings


def settings_of(text, folder):
    return read(parse_yaml(text, folder / "meterd.yaml"))


def test_the_shipped_settings_are_the_defaults():
    shipped = read(read_yaml(CONF / "meterd.yaml").section("trail"))
    assert shipped == settings_of("", CONF)
    assert shipped == TrailSettings(shipped.state, CONF / "../logs/trail.log")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("facility: 24", "from 0 to 23"),
        ("severity: loud", "from 0 to 7"),
        ("app_name: " + "a" * 49, "at most 48"),
        ("process_id: two words", "without spaces"),
        ("sd_id: meterd", "ENTERPRISE-NUMBER"),
        ("sd_id: " + "a" * 27 + "@32473", "32 characters"),
        ("syslog: {url: 'http://localhost'}", "udp://"),
        ("syslog: {url: 'tls://localhost', framing: line-feed}", "only with tcp"),
        ("syslog: {url: 'tcp://localhost', ca_file: ca.pem}", "no effect without TLS"),
        ("syslog: {url: 'tls://localhost', ca_file: ca.pem}", "cannot read it"),
        ("syslog: {url: 'tls://localhost', key_file: a.key}", "needs the certificate"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=f"meterd.yaml:1: .*{cause}"):
        settings_of(text, tmp_path)


def test_the_console_alone_gets_records_on_stderr(tmp_path, capfd):
    with contextlib.closing(
        open_trail(settings_of("{file: none, console: true}", tmp_path), daemon=True)
    ) as trail:
        note(trail, "a")
        assert trail.anchor() is None
    out, err = capfd.readouterr()
    assert (out, err[:7], err.count("\n")) == ("", "<134>1 ", 1)
    assert err.endswith('Export lines [mark="a"]\n')
    assert list(tmp_path.iterdir()) == []


def test_a_server_that_never_reads_holds_nobody_up(tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "_CLOSE_TIMEOUT_SECONDS", 0)
    with socket.socket() as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        server.bind(("127.0.0.1", 0))
        server.listen()
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        settings = settings_of(f"{{file: none, syslog: {{url: '{url}', queue: 500}}}}", tmp_path)
        with contextlib.closing(open_trail(settings, daemon=True)) as trail:
            # Twice what the kernel will buffer.
            for _ in range(6000):
                trail.record(Kind.EXPORT, Point.OUTPUT, text="x" * 1400)
            assert trail.dropped() > 0
            assert "does not keep up" in trail.problems()[0]


def test_datagrams_that_are_refused_are_counted(tmp_path):
    url = f"udp://127.0.0.1:{free_port()}"
    settings = settings_of(f"{{file: none, syslog: {{url: '{url}'}}}}", tmp_path)
    with contextlib.closing(open_trail(settings, daemon=True)) as trail:
        note(trail, "a", "b")
        wait_until(lambda: trail.dropped() == 2, "both refusals")
    assert trail.dropped() == 2
