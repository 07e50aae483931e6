"""The running daemon, as systemd and its administrator meet it."""

import calendar
import json
import os
import signal
import socket
import threading
import time

import pytest

from tests.support.deployment import (  # noqa: F401
    broker_fixture,
    counters,
    site_fixture,
    tap_fixture,
    vendor_fixture,
    wait_for_lines,
)
from tests.support.lines import texts
from tests.support.parties import Vendor


class Systemd:
    """The other end of a notify socket."""

    def __init__(self, channel):
        self._channel = channel
        channel.settimeout(60)
        channel.bind(f"\0meterd-test-{os.getpid()}-{id(self)}")
        address = "@" + channel.getsockname()[1:].decode()
        self.env = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "300000"}

    def expect(self, wanted):
        """Returns the first message that holds `wanted`."""
        while wanted not in (message := self._channel.recv(4096).decode()):
            pass
        return message


@pytest.fixture
def systemd():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        yield Systemd(channel)


def test_readiness_watchdog_reload_and_stop_reach_systemd(site, systemd, programs):
    daemon = programs.meterd("run", "--conf", site.conf, env=systemd.env)
    systemd.expect("READY=1")
    assert site.live().pid == daemon.process.pid
    assert "WATCHDOG=1" in systemd.expect("STATUS=1 active, 1 prestarted")
    daemon.send(signal.SIGHUP)
    assert "MONOTONIC_USEC=" in systemd.expect("RELOADING=1")
    systemd.expect("READY=1")
    systemd.expect("WATCHDOG=1")
    daemon.send(signal.SIGTERM)
    systemd.expect("STOPPING=1")
    assert daemon.process.wait(60) == 0


def test_the_receiver_reports_to_systemd_too(tmp_path, systemd, programs):
    other = Vendor(programs, tmp_path / "vendor")
    daemon = programs.meterd("receiver", "run", "--conf", other.folder, env=systemd.env)
    systemd.expect("READY=1")
    socket.create_connection(("127.0.0.1", other.port)).close()
    systemd.expect("WATCHDOG=1")
    assert daemon.stop() == 0
    systemd.expect("STOPPING=1")


def test_debug_is_switched_on_for_one_upload_and_a_broken_edit_changes_nothing(site):
    site.configure(upload={"every": "1s"})
    daemon = site.start().program

    def reload_and_upload(said):
        count = daemon.output.count(said)
        daemon.send(signal.SIGHUP)
        daemon.wait_for_output(said, count + 1)
        start = len(daemon.output)
        daemon.wait_for(lambda: daemon.output[start:].count("uploaded ") >= 2, "two uploads")
        return "key=" in daemon.output[start:]

    instance = site.live().instance
    site.configure(logging={"levels": {"meterd.external": "DEBUG"}})
    assert reload_and_upload("reloaded")
    site.configure(logging={"levels": {"meterd.external": "INFO"}}, slot="7m")
    assert reload_and_upload("the old settings stay")
    assert "slot" in site.live().reload_error
    site.configure(slot="1s")
    assert not reload_and_upload("reloaded")
    assert (site.live().instance, site.live().reload_error) == (instance, None)


def test_a_second_daemon_is_refused_and_an_upload_beside_the_first_is_safe(site, vendor, programs):
    site.configure(upload={"every": "1s"})
    site.add_pending(earlier := texts(range(1, 301), contract=site.contract))
    site.start()
    uploads = [programs.meterd("upload", "--conf", site.conf) for _ in range(2)]
    assert "another meterd is already running" in site.run("run", expect=1).stderr
    assert [upload.process.wait(60) for upload in uploads] == [0, 0]
    wait_for_lines(site, 1)
    assert site.program.stop() == 0
    site.run("upload")
    own = site.history()[len(earlier) :]
    assert site.history()[: len(earlier)] == earlier
    assert counters(own) == list(range(1, len(own) + 1))
    assert sorted(vendor.stored(site.contract)) == sorted(site.history())


def test_metering_never_waits_for_a_stalled_upload_and_the_call_has_a_deadline(site, tap):
    released = threading.Event()
    tap.meddle = lambda _request, forward: released.wait(120) and forward()
    site.configure(upload={"every": "2s", "timeout": "1h"})
    daemon = site.start().program
    daemon.wait_for(lambda: tap.passed, "an upload")
    held = len(site.pending())
    daemon.wait_for(lambda: len(site.pending()) >= held + 2, "more lines")
    assert (len(tap.passed), site.history()) == (1, [])
    assert daemon.stop() == 0

    site.configure(upload={"timeout": "0.5s"})
    assert "no answer" in site.run("upload", expect=1).stderr
    released.set()
    site.run("upload")
    assert site.pending() == []


def test_a_200_from_something_that_is_not_the_receiver_moves_nothing(site, tap):
    tap.meddle = lambda *_: (200, {"Content-Type": "text/html"}, b"<h1>Welcome to the Wi-Fi</h1>")
    site.add_pending(lines := texts([1, 2], contract=site.contract))
    assert "answered 200, but the answer is not a receipt" in site.run("upload", expect=1).stderr
    assert (site.pending(), site.history()) == (lines, [])


def test_a_redirect_is_not_followed(site, tap):
    tap.meddle = lambda *_: (307, {"Location": f"{tap.url}elsewhere"}, b"")
    site.add_pending(texts([1], contract=site.contract))
    assert "a redirect to" in site.run("upload", expect=1).stderr
    assert [request.path for request in tap.passed] == ["/v1/upload"]


def test_slots_stay_on_utc_while_the_local_clock_goes_back(site):
    """The zone is invented so that its daylight saving ends a moment after the daemon starts."""
    start = int(time.time())
    local = time.gmtime(start + 4 + 6 * 3600 + 45 * 60)
    end = f"{local.tm_yday - 1}/{time.strftime('%H:%M:%S', local)}"
    zone = f"AAA-5:45BBB,{(local.tm_yday + 180) % 365},{end}"
    site.start(env=os.environ | {"TZ": zone})
    site.program.wait_for(lambda: time.time() > start + 5 and len(site.pending()) > 2, "lines")
    assert site.program.stop() == 0
    stamps = [time.strptime(text.split("|")[4], "%Y-%m-%d %H:%M:%S UTC") for text in site.pending()]
    seconds = list(map(calendar.timegm, stamps))
    assert seconds == list(range(seconds[0], seconds[0] + len(seconds)))
    assert start <= seconds[0] <= seconds[-1] <= time.time()
    assert "+0545 INFO meterd.sidecar.daemon: stopped" in site.log.read_text()


def test_status_shows_the_count_and_the_month_and_exits_1_over_the_limit(site, vendor, broker):
    stopped = site.run("status", expect=1).stdout
    assert "Needs attention: meterd is not running" in stopped
    licence = site.conf / "acme.lic"
    vendor.run("issue-licence", site.contract, "--limit", 1, "--out", licence)
    site.edition(contract=site.contract, licence="<file_path>acme.lic</file_path>")
    site.start().program.wait_for(lambda: "|1.00|" in "".join(site.pending()), "a whole slot")
    text = site.run("status").stdout
    for expected in ("1 active, 1 prestarted", "mosquitto-log, exact", "of 1 allowed", "is well"):
        assert expected in text

    extra = broker.client("one too many").subscribe()
    site.program.wait_for(lambda: "|2.00|" in "".join(site.pending()), "a slot of two")
    extra.disconnect()
    found = json.loads(site.run("status", "--json", expect=1).stdout)
    assert found["licence"]["limit"] == 1
    assert (found["running"], found["blind"], found["last_upload"]) == (True, False, None)
    assert found["pending"] >= 2
    assert "over the limit of 1" in found["problems"][0]


def test_check_passes_a_good_set_up_and_sends_no_usage(site, tap):
    site.add_pending(texts([1], contract=site.contract))
    rows = site.run("check").stdout.splitlines()
    subjects = {row[8:].partition(":")[0] for row in rows if row.startswith("ok")}
    assert subjects >= {"configuration", "signing key", "audit folder", "receiver", "clock"}
    assert {request.path for request in tap.passed} == {"/healthz", "/v1/holdings"}


def test_check_names_each_fault_with_its_fix(site):
    (site.conf / "signing_key.pem").chmod(0o644)
    site.configure(source={"path": "nowhere.log"})
    site.edition(contract="UNHEARD-OF")
    failed = [r for r in site.run("check", expect=1).stdout.splitlines() if r.startswith("FAILED")]
    for row, fix in zip(failed, ["chmod 600", "nowhere.log", "<contract_id>"], strict=True):
        assert fix in row
