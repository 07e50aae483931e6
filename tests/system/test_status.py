"""`status`, the health route and the metrics agree with `check`, and with what will happen."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import time
from email.utils import formatdate

import pytest

from tests.support.commands import as_ordinary_user, command_fixture  # noqa: F401
from tests.support.deployment import (  # noqa: F401
    broker_fixture,
    site_fixture,
    tap_fixture,
    vendor_fixture,
)
from tests.support.lines import texts
from tests.support.openssl import make_authority
from tests.support.programs import METERD, free_port, is_listening
from tests.support.scraping import get, metrics


class Watched:
    """A site with monitoring, whose daemon runs without root's privileges."""

    def __init__(self, site, programs, command):
        self._site, self._programs, self._command = site, programs, command
        self.port = free_port()
        site.configure(monitoring={"listen": f"127.0.0.1:{self.port}"})

    def start(self, **options):
        site = self._site
        run = as_ordinary_user(*METERD, "run", "--conf", site.conf)
        site.program = self._programs.start(*run, **options)
        site.program.wait_for(
            lambda: (live := site.live()) and live.lines_signed and not live.is_asking_receiver,
            "metering",
        )
        return site.program

    def status(self, expect):
        return json.loads(
            self._command("status", "--json", "--conf", self._site.conf, expect=expect).out
        )

    def problems(self):
        """Those that all three name."""
        code, text = get(self.port, "/healthz")
        problems = self.status(expect=0 if code == 200 else 1)["problems"]
        listed = [row for row in text.splitlines() if not row.startswith("warning: ")]
        assert listed == (problems or ["ok"])
        assert metrics(self.port)["meterd_problems"] == len(problems)
        return "\n".join(problems)


@pytest.fixture
def watched(site, programs, command):
    return Watched(site, programs, command)


def test_trouble_with_the_sites_files_shows_at_once_and_goes_when_it_is_fixed(
    site, watched, tmp_path
):
    ca_file = make_authority(tmp_path / "authority") / "ca.pem"
    site.configure(upload={"ca_file": str(ca_file)})
    daemon = watched.start()
    assert watched.problems() == ""
    for path, expected in (
        (ca_file, f"upload.ca_file: {ca_file}: cannot read it"),
        (site.conf / "signing_key.pem", "could not start again"),
        (site.conf / "receiver_public_key.txt", "could not start again"),
    ):
        path.rename(tmp_path / "away")
        assert expected in watched.problems()
        (tmp_path / "away").rename(path)
    site.folder.history.touch()
    for path, mode, expected in (
        (site.conf / "signing_key.pem", 0o644, "other users have access"),
        (site.folder.history, 0o440, "audit_log.history.txt is not writable"),
        (site.folder.state / "settings.json", 0, "settings.json cannot be read"),
        (site.log, 0o440, "meterd.log is not writable"),
    ):
        before = path.stat().st_mode
        path.chmod(mode)
        assert expected in watched.problems()
        path.chmod(before)
    assert watched.problems() == ""

    site.configure(slot="7m")
    assert "divide an hour" in get(watched.port, "/healthz")[1]
    site.configure(slot="1s", upload={"every": "3d"})
    assert "has been edited" in watched.status(expect=0)["warnings"][0]
    assert metrics(watched.port)["meterd_warnings"] == 1
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("reloaded")
    assert get(watched.port, "/healthz") == (200, "ok\n")


def test_a_log_that_cannot_be_written_is_named_on_stderr_and_metering_goes_on(site, watched):
    site.log.touch(0o440)
    daemon = watched.start()
    assert f"cannot write {site.log}: Permission denied" in daemon.output
    assert str(site.log) in watched.problems()
    site.log.chmod(0o640)
    assert watched.problems() == ""


def test_what_would_stop_next_weeks_upload_at_the_receiver_shows_today(site, watched, tap, command):
    forward_all = tap.meddle
    tap.meddle = lambda *_: (502, {}, b"")
    daemon = watched.start()
    assert "an upload would fail now" in watched.problems()
    assert tap.passed[0].path == "/v1/holdings"
    tap.meddle = forward_all
    daemon.wait_for(lambda: site.run("status", expect=None).returncode == 0, "asking again")

    def an_hour_behind(_request, forward):
        code, headers, body = forward()
        return code, headers | {"Date": formatdate(time.time() - 3600, usegmt=True)}, body

    tap.meddle = an_hour_behind
    assert "FAILED  clock" in command("check", "--conf", site.conf, expect=1).out
    daemon.wait_for(lambda: not site.live().is_asking_receiver, "asking again")
    assert "ahead of the receiver's" in get(watched.port, "/healthz")[1]


def test_a_busy_monitoring_port_stops_nothing_and_is_taken_when_it_is_free(site, watched):
    with socket.create_server(("127.0.0.1", watched.port)):
        daemon = watched.start()
        (problem,) = watched.status(expect=1)["problems"]
        assert f"127.0.0.1:{watched.port}: Address already in use" in problem
    daemon.wait_for(lambda: is_listening(watched.port), "listening")
    assert watched.problems() == ""


def test_a_shell_without_the_services_secrets_gets_the_status(site, watched, command, broker):
    login = {"broker": f"mqtt://127.0.0.1:{broker.port}", "user": "meterd"}
    site.configure(source={**login, "password": {"env": "BROKER_PASSWORD"}})
    assert "$BROKER_PASSWORD" in watched.status(expect=1)["warnings"][0]
    assert "$BROKER_PASSWORD" in site.run("run", expect=2).stderr
    watched.start(env=os.environ | {"BROKER_PASSWORD": "secret"})
    assert watched.status(expect=0)["warnings"] == []
    command("upload", "--conf", site.conf)


def test_the_monitoring_port_answers_odd_requests_and_outlasts_idle_connections(site, watched):
    daemon = watched.start()

    def ask(request):
        with socket.create_connection(("127.0.0.1", watched.port), timeout=60) as channel:
            channel.sendall(request)
            return channel.makefile("rb").read()

    with contextlib.ExitStack() as idle:
        for _ in range(50):
            idle.enter_context(socket.create_connection(("127.0.0.1", watched.port)))
        assert ask(b"GET /healthz?full=1 HTTP/1.0\n\n").endswith(b"\r\n\r\nok\n")
        assert ask(b"HEAD /healthz HTTP/1.1\r\nHost: x\r\n\r\n").endswith(b"close\r\n\r\n")
        assert ask(b"POST /metrics HTTP/1.1\r\n\r\n").startswith(b"HTTP/1.1 404 ")
        assert ask(b"\x16\x03\x01\xff\n").startswith(b"HTTP/1.1 400 ")
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.output


def test_commands_work_from_a_folder_that_is_closed_to_their_user(site, tmp_path):
    site.add_pending(texts([1], contract=site.contract) * 30_000)
    closed = tmp_path / "closed"
    closed.mkdir()

    def run(*args):
        command = ["sh", "-ec", 'chmod 0 .; exec "$@"', "-", *METERD, *args]
        done = subprocess.run(
            as_ordinary_user(*command), cwd=closed, capture_output=True, text=True
        )
        closed.chmod(0o700)
        return done

    assert "ok      signing key" in run("check", "--conf", site.conf).stdout
    done = run("verify", "--key", site.folder.public_key, site.folder.pending)
    assert (done.returncode, done.stderr) == (0, "")
