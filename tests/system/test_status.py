"""`status`, the health route and the metrics agree with `check`, and with what will happen."""

import contextlib
import json
import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from email.utils import formatdate

import pytest

from tests.support.commands import as_ordinary_user, command_fixture  # noqa: F401
from tests.support.deployment import (  # noqa: F401
    broker_fixture,
    counters,
    site_fixture,
    tap_fixture,
    vendor_fixture,
)
from tests.support.lines import key, record, texts
from tests.support.openssl import make_authority
from tests.support.programs import METERD, free_port, is_listening, which
from tests.support.proxies import Tinyproxy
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
        problems = self.status(expect=None)["problems"]
        code, text = get(self.port, "/healthz")
        assert code == (503 if problems else 200)
        listed = [row for row in text.splitlines() if not row.startswith("warning: ")]
        assert listed == (problems or ["ok"])
        assert metrics(self.port)["meterd_problems"] == len(problems)
        return "\n".join(problems)


@pytest.fixture
def watched(site, programs, command):
    return Watched(site, programs, command)


def test_trouble_with_the_sites_files_shows_at_once_and_goes_when_it_is_fixed(
    site, watched, tmp_path, command
):
    ca_file = make_authority(tmp_path / "authority") / "ca.pem"  # It is valid for 30 days.
    site.configure(upload={"ca_file": str(ca_file)})
    daemon = watched.start()
    assert watched.problems() == ""
    ca_file.rename(tmp_path / "away")
    assert f"upload.ca_file: {ca_file}: cannot read it" in watched.problems()
    (tmp_path / "away").rename(ca_file)
    for name in ("signing_key.pem", "receiver_public_key.txt"):
        (site.conf / name).rename(tmp_path / "away")
        assert "could not start again" in get(watched.port, "/healthz")[1]
        assert name in command("status", "--conf", site.conf, expect=2).err
        (tmp_path / "away").rename(site.conf / name)
    site.folder.history.touch()
    site.folder.statements.touch(0o444)  # As root would put a download there. It does no harm.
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
    site.configure(slot="1s", upload={"every": "31d"})
    assert f"{ca_file} expires at" in watched.problems()
    site.configure(upload={"every": "3d"})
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


def test_a_proxy_that_dies_after_the_daily_check_shows_at_once(site, watched, programs, tmp_path):
    proxy = Tinyproxy(programs, tmp_path / "proxy")
    address = f"<proxy_host>127.0.0.1</proxy_host><proxy_port>{proxy.port}</proxy_port>"
    site.edition(contract=site.contract, proxy=f"<http_proxy>{address}</http_proxy>")
    watched.start()
    assert watched.problems() == ""
    proxy.program.kill()
    assert f"127.0.0.1:{proxy.port}" in watched.problems()


def test_a_receiver_that_can_read_but_not_store_fails_check_and_status(
    site, watched, vendor, command
):
    watched.start()
    with contextlib.closing(sqlite3.connect(vendor.folder / "receiver.db", timeout=60)) as database:
        refuse = "BEGIN SELECT RAISE(FAIL, 'database or disk is full'); END"
        database.execute(f"CREATE TRIGGER no_room BEFORE INSERT ON attempts {refuse}")
        try:
            assert "the receiver's database or disk failed" in watched.problems()
            assert "FAILED  receiver" in command("check", "--conf", site.conf, expect=1).out
        finally:
            database.execute("DROP TRIGGER no_room")
    assert watched.problems() == ""
    assert site.contract not in "".join(
        row for row in (vendor.folder / "trail.log").read_text().splitlines() if " SYNC " in row
    )


def test_an_audit_folder_that_is_removed_is_set_up_again(site, watched, tmp_path):
    daemon = watched.start()
    name = daemon.wait_for(lambda: watched.status(expect=0)["site"], "a name")
    site.folder.path.rename(tmp_path / "away")
    daemon.wait_for(lambda: site.live() and site.pending(), "answering, and writing")
    assert "another meterd is already running" in site.run("run", expect=1).stderr
    found = watched.status(expect=1)
    assert "the trail is not being sealed" in found["problems"][0]
    assert "was emptied or replaced" in found["warnings"][0]
    assert (found["site"], bool(found["next_upload"])) == (name, True)
    site.run("trail new-key", "--out", tmp_path / "new_key.hex")
    daemon.send(signal.SIGHUP)
    daemon.wait_for_output("reloaded")
    assert get(watched.port, "/healthz") == (200, "ok\n")
    assert daemon.stop() == 0
    files = (tmp_path / "away/audit_log.txt", site.folder.pending)
    numbers = counters("".join(file.read_text() for file in files).splitlines())
    assert numbers == list(range(1, len(numbers) + 1))
    assert site.folder.public_key.read_text() == key().public.pem()


def test_a_daemon_whose_new_lock_another_has_taken_stops(site):
    daemon = site.start().program
    daemon.send(signal.SIGSTOP)
    (site.folder.state / "daemon.lock").unlink()
    with site.folder.lock("daemon"):
        daemon.send(signal.SIGCONT)
        assert daemon.process.wait(60) == 1
    assert "another meterd is already running" in daemon.output


def test_the_metrics_go_on_while_the_state_cannot_be_read(site, watched):
    daemon = watched.start()
    site.folder.state.chmod(0)
    try:
        daemon.wait_for(lambda: metrics(watched.port)["meterd_lines_held"], "holding lines")
        assert f"cannot read {site.folder.state}" in get(watched.port, "/healthz")[1]
        status = as_ordinary_user(*METERD, "status", "--conf", site.conf)
        said = subprocess.run(status, capture_output=True, text=True).stderr
        assert f"{site.folder.state}: Permission denied" in said
    finally:
        site.folder.state.chmod(0o750)
    daemon.wait_for(lambda: get(watched.port, "/healthz")[0] == 200, "recovery")


def test_all_is_not_called_well_while_the_receiver_is_silent(site, tap, command, monkeypatch):
    monkeypatch.setattr("meterd.cli.status._WAIT_FOR_RECEIVER_SECONDS", 0)
    released = threading.Event()
    tap.meddle = lambda _request, forward: released.wait(120) and forward()
    site.start().program.wait_for(lambda: tap.passed and site.pending(), "asking, and metering")
    said = command("status", "--conf", site.conf).out
    assert said.endswith("has not answered yet, so an upload may fail; run: meterd check\n")
    assert site.program.stop() == 0
    released.set()


def test_the_daily_check_holds_no_usage_and_is_logged_with_its_key(site, watched, tap):
    site.configure(logging={"levels": {"meterd.external": "DEBUG"}})
    watched.start()
    (request,) = tap.passed
    secret, iv = re.search(r"holdings: \S+ key=(\w+) iv=(\w+)", site.log.read_text()).groups()
    decrypt = [which("openssl"), "enc", "-d", "-des-ede3-cbc", "-K", secret, "-iv", iv]
    sent = subprocess.check_output(decrypt, input=request.body).decode()
    assert json.loads(sent) == {"streams": [], "origin": None}
    assert f"holdings: sending {sent}" in site.log.read_text()


def test_without_the_daily_check_nothing_leaves_before_an_upload(site, watched, tap):
    site.configure(upload={"daily_check": False})
    watched.start()
    assert (watched.problems(), tap.passed) == ("", [])


def test_a_blind_site_claims_no_count(site, command):
    site.configure(source={"path": "nowhere.log"}, upload={"daily_check": False})
    site.start().program.wait_for(lambda: site.live().blind, "being blind")
    said = command("status", "--conf", site.conf, expect=1).out
    assert "Sessions      not known\nSource        mosquitto-log, blind\n" in said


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


def test_lines_of_a_key_that_the_vendor_lacks_are_named_until_sync_delivers_them(
    site, vendor, command, tmp_path
):
    old = key("retired")
    (site.conf / "retired_public_keys.txt").write_text(old.public.pem())
    site.add_pending(lines := texts([1, 2], contract=site.contract, signer=old))

    def problems():
        said = command("status", "--json", "--conf", site.conf, expect=1).out
        return json.loads(said)["problems"][1:]  # The first is that the daemon is not running.

    command("upload", "--conf", site.conf)
    (problem,) = problems()
    assert "rejected 2 lines" in problem
    assert "send the vendor rsa_public_key.txt" in problem
    assert "damaged" not in problem
    vendor.run("add-key", site.contract, "--key", site.conf / "retired_public_keys.txt")
    command("sync", "--conf", site.conf)
    assert (problems(), vendor.stored(site.contract)) == ([], lines)


def test_a_statement_from_the_receiver_is_shown_and_agrees_with_the_history(site, vendor, command):
    site.add_pending(texts([1, 2], contract=site.contract, average=4))
    site.folder.pending_records.write_text(record(last=2, contract=site.contract).text + "\n")
    assert "2 lines, 1 coverage record" in command("status", "--conf", site.conf, expect=1).out
    command("upload", "--conf", site.conf)
    vendor.run("close-month", "2026-03", site.contract, "--force")
    command("sync", "--conf", site.conf)
    found = json.loads(command("status", "--json", "--conf", site.conf, expect=1).out)
    expected = {"month": "2026-03", "peak": 4, "signature_verified": True, "agrees": True}
    assert expected.items() <= found["last_statement"].items()


def test_commands_and_their_workers_run_in_a_folder_that_is_closed_to_their_user(site, tmp_path):
    def run(*command):
        (closed := tmp_path / "closed").mkdir(exist_ok=True)
        command = as_ordinary_user("sh", "-ec", 'chmod 0 .; exec "$@"', "-", *command)
        try:
            return subprocess.run(command, cwd=closed, capture_output=True, text=True)
        finally:
            closed.chmod(0o700)

    assert "ok      signing key" in run(*METERD, "check", "--conf", site.conf).stdout
    default = "from meterd.cli.options import default_conf; print(default_conf())"
    assert run(sys.executable, "-c", default).stdout == "/etc/meterd\n"
    work = "from meterd.base.workers import *; print(worker_pool(1).submit(abs, -7).result())"
    assert run(sys.executable, "-c", work).stdout == "7\n"
