"""Real processes killed, a real file system filled, and real data lost."""

import contextlib
import os
import shutil
import subprocess
import threading
from collections import Counter
from pathlib import Path

import pytest

from meterd.auditlog.folder import Folder
from meterd.formats.line import parse_line
from meterd.sidecar.site import Site
from tests.support.deployment import (  # noqa: F401
    broker_fixture,
    counters,
    site_fixture,
    tap_fixture,
    vendor_fixture,
    wait_for_lines,
)
from tests.support.lines import CONTRACT, texts
from tests.support.parties import Licensee, Vendor
from tests.support.programs import METERD, wait_until, which


class Killer:
    """Kills programs during the first large upload: as it sets out, or as its receipt returns."""

    def __init__(self, victims, when, delay):
        self._when, self._victims = when, victims
        self.timer = threading.Timer(delay, self._kill)
        self.done = threading.Event()

    def _kill(self):
        for victim in self._victims:
            victim.program.kill()
        self.done.set()

    def __call__(self, request, forward):
        if self.timer.ident or len(request.body) < 50_000:
            return forward()
        if self._when == "request":
            self.timer.start()
            return forward()
        reply = forward()
        self.timer.start()
        return reply


def test_sigkill_of_either_process_during_uploads_loses_and_doubles_nothing(
    programs, tmp_path, site, tap
):
    vendor = Vendor(programs, tmp_path / "vendor").add_contract(contract=site.contract).start()
    tap.target, backlog = vendor.port, []
    site.configure(upload={"every": "1s"})
    for victims, when, delay in [
        ([site], "request", 0),
        ([site], "receipt", 0.005),
        ([site, vendor], "request", 0.03),
        ([site], "receipt", 0.015),
        ([vendor, site], "request", 0.08),
        ([site], "receipt", 0.03),
    ]:
        more = texts(range(len(backlog) + 1, len(backlog) + 401), contract=site.contract)
        site.add_pending(more)
        backlog += more
        killer = tap.meddle = Killer(victims, when, delay)
        site.program = programs.meterd("run", "--conf", site.conf)
        assert killer.done.wait(90), site.program.output
        assert set(backlog) <= {*site.pending(), *site.history()}
        if vendor in victims:
            vendor.start()

    wait_for_lines(site.start(), 1)
    assert site.program.stop() == 0
    site.run("upload")
    history = site.history()
    assert site.pending() == []
    assert sorted(vendor.stored(site.contract)) == sorted(history)
    assert [text for text in history if text in set(backlog)] == backlog
    billed = Counter()
    for line in map(parse_line, set(history) - set(backlog)):
        billed[line.stamp] += float(line.average)
    whole = range(min(billed) + 1, max(billed))
    assert len(whole) > 5
    assert [billed[stamp] for stamp in whole] == pytest.approx([1] * len(whole), abs=0.011)


class SmallDisk:
    """A tmpfs over a copy of `folder`, in a mount namespace that goes with the test's programs.

    A command that follows `inside` sees it at `folder`, and the test sees it at `path`.
    """

    def __init__(self, programs, folder):
        user = ["--user", "--preserve-credentials"] if os.geteuid() else []
        script = f"mount -t tmpfs -o size=512k,mode=750 small {folder} && echo ready && sleep 600"
        flags = ["--mount", *(["--map-root-user"] if user else [])]
        holder = programs.start(which("unshare"), *flags, "sh", "-c", script)
        holder.wait_for_output("ready")
        self.inside = [which("nsenter"), f"--target={holder.process.pid}", "--mount", *user]
        self.path, self._folder = Path(f"/proc/{holder.process.pid}/root{folder}"), folder
        shutil.copytree(folder, self.path, dirs_exist_ok=True)

    def fill(self):
        with contextlib.suppress(OSError):
            (self.path / "ballast").write_bytes(bytes(1 << 20))

    def empty(self):
        (self.path / "ballast").unlink()

    @contextlib.contextmanager
    def read_only(self):
        """By a second mount on top, since a remount is refused while any file is open to write."""
        cover = ["mount", "--bind", "-o", "ro", self._folder, self._folder]
        subprocess.run([*self.inside, *cover], check=True)
        yield
        subprocess.run([*self.inside, "umount", "--lazy", self._folder], check=True)


def test_on_a_full_or_read_only_disk_lines_are_held_and_caught_up(programs, site):
    disk = SmallDisk(programs, site.folder.path)
    site.folder = Folder(disk.path)
    daemon = site.program = programs.start(*disk.inside, *METERD, "run", "--conf", site.conf)
    daemon.wait_for(site.pending, "a line")

    disk.fill()
    daemon.wait_for(lambda: disk.fill() or site.live().held >= 2, "holding lines")
    status = programs.start(*disk.inside, *METERD, "status", "--conf", site.conf)
    assert status.process.wait(60) == 1
    assert "No space left on device" in status.output
    disk.empty()
    daemon.wait_for_output("writing works again")

    with disk.read_only():
        daemon.wait_for(lambda: site.live().held >= 2, "holding lines")
        assert "Read-only file system" in site.live().storage_error
        assert "is on a read-only file system" in "".join(site.live().own_problems)
    daemon.wait_for_output("writing works again", 2)

    signed = site.live().lines_signed
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.output
    assert " TECHNICAL_ERROR " in (disk.path / "trail.log").read_text()
    lines = site.pending()
    assert len(lines) >= signed
    assert counters(lines) == list(range(1, len(lines) + 1))
    assert {text.split("|")[5] for text in lines[1:-1]} == {"1.00"}


def test_site_relay_and_vendor_each_get_back_what_they_lost(programs, tmp_path):
    vendor = Vendor(programs, tmp_path / "vendor").add_contract()
    upstream = {"url": vendor.url, "receiver_key": str(vendor.public_key), "every": "1s"}
    relay = Vendor(programs, tmp_path / "relay", name="relay", upstream=upstream).add_contract()
    vendor.run("add-key", CONTRACT, "--relay", "--key", relay.public_key)
    for party in (vendor, relay):
        shutil.copytree(party.folder, tmp_path / f"{party.folder.name} backup")
        party.start()
    site = Licensee(programs, tmp_path / "site", relay)
    lines = texts(range(1, 51), mac=Site.load(site.conf).mac)
    site.add_pending(lines)
    site.run("upload")
    wait_until(lambda: vendor.stored() == lines, "replication")

    for party in (vendor, relay):
        party.program.kill()
        shutil.rmtree(party.folder)
        shutil.copytree(tmp_path / f"{party.folder.name} backup", party.folder)
        assert party.stored() == []
        party.start().program.wait_for(lambda p=party: p.stored() == lines, "recovery")

    shutil.rmtree(site.folder.path)
    assert "fetched 50" in site.run("sync").stdout
    assert site.history() == lines
