"""Debian's logrotate stanza and our two systemd files, with only paths and users replaced."""

import grp
import os
import pwd
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from meterd.base.resources import shipped
from tests.support.mosquitto import Mosquitto
from tests.support.programs import wait_until, which

IS_ROOT = os.geteuid() == 0
BROKER = pwd.getpwnam("mosquitto") if IS_ROOT else pwd.getpwuid(os.geteuid())
READER = pwd.getpwnam("nobody") if IS_ROOT else BROKER

# It gives up root only after its imports, because the interpreter may lie in root's home.
SIDECAR = """
import asyncio, concurrent.futures.thread, gzip, os, signal, sys
from pathlib import Path
import meterd.sources.mosquitto.source
from tests.support.mosquitto_log import Rig

async def main():
    rig = Rig(Path(sys.argv[1]))
    if os.geteuid() == 0:
        os.setgroups([]), os.setgid(int(sys.argv[3])), os.setuid(int(sys.argv[2]))
    asked = []
    signal.signal(signal.SIGUSR1, lambda *_: asked.append(True))
    while True:
        await rig.step()
        print(rig.meter.blind.reason if rig.meter.blind else rig.counts, end=" ")
        print(rig.source.accuracy, len(rig.intervals), flush=True)
        if asked:
            await rig.kill()
            print("away", flush=True)
            while len(asked) < 2:
                await asyncio.sleep(0.05)
            asked.clear()

asyncio.run(main())
"""


class Debian(Mosquitto):
    """Does what systemd would with the commands in our override of the broker's unit."""

    def __init__(self, programs, folder, *, prepared):
        self.folder, self.logs = folder, folder / "log"
        folder.chmod(0o755)
        self.logs.mkdir(mode=0o740)
        os.chown(self.logs, BROKER.pw_uid, -1)
        self.commands = self._install() if prepared else {"ExecReload": ["kill -HUP $MAINPID"]}
        super().__init__(programs, self.logs)

    def _install(self):
        rules = shipped("systemd/meterd-mosquitto.tmpfiles.conf").read_text()
        rules = rules.replace("/var/log/mosquitto", str(self.logs))
        rules = rules.replace("group:meterd", f"group:{grp.getgrgid(READER.pw_gid).gr_name}")
        owner = f" {BROKER.pw_uid} {BROKER.pw_gid}"
        rules = rules.replace(" mosquitto mosquitto", owner).replace(" mosquitto -", owner)
        (self.folder / "meterd-mosquitto.conf").write_text(rules)
        override = shipped("systemd/meterd-mosquitto.override.conf").read_text()
        commands = {}
        for key, command in re.findall(r"^(Exec\w+)=[-+]*(.+)", override, re.MULTILINE):
            commands.setdefault(key, []).append(
                command.replace("/etc/tmpfiles.d", str(self.folder))
            )
        return commands

    def start(self):
        self.conf.write_text(re.sub("^user .*", f"user {BROKER.pw_name}", self.conf.read_text()))
        self.conf.chmod(0o644)
        for command in self.commands.get("ExecStartPre", ()):
            subprocess.run(command.split(), check=True)
        super().start()

    def rotate(self):
        stanza = Path("/etc/logrotate.d/mosquitto").read_text()
        settings, stand_in = self.folder / "logrotate.conf", self.folder / "invoke-rc.d"
        settings.write_text(stanza.replace("/var/log/mosquitto", str(self.logs)))
        settings.chmod(0o644)
        reload = "; ".join(self.commands["ExecReload"])
        stand_in.write_text(f'#!/bin/sh\nif [ "$2" = reload ]; then {reload}; fi\n')
        stand_in.chmod(0o755)
        path = f"{self.folder}:{os.environ['PATH']}"
        subprocess.run(
            [which("logrotate"), "--force", "--state", self.folder / "state", settings],
            env={"PATH": path, "MAINPID": str(self.program.process.pid)},
            check=True,
        )
        open_files = Path(f"/proc/{self.program.process.pid}/fd")
        wait_until(lambda: self.log in map(Path.resolve, open_files.iterdir()), "the new log")


def start_sidecar(programs, broker):
    return programs.start(
        *(sys.executable, "-c", SIDECAR, broker.log, READER.pw_uid, READER.pw_gid),
        cwd=Path(__file__).parents[2],
    )


@pytest.fixture
def folder(open_folder):
    return open_folder.resolve()


def test_an_ordinary_user_keeps_reading_through_rotations_even_while_away(programs, folder):
    broker = Debian(programs, folder, prepared=True)
    clients = [broker.client("first").subscribe()]
    sidecar = start_sidecar(programs, broker)
    sidecar.wait_for_output("(1, 0) exact 0")
    broker.rotate()
    clients.append(broker.client("second").subscribe())
    sidecar.wait_for_output("(2, 0) exact 0")
    sidecar.send(signal.SIGUSR1)
    sidecar.wait_for_output("away")
    for name in ("third", "fourth", "fifth"):
        clients.append(broker.client(name).subscribe())
        broker.rotate()
    clients.append(broker.client("sixth"))
    sidecar.send(signal.SIGUSR1)
    sidecar.wait_for_output("(5, 1) exact 0")
    assert broker.log.with_name("mosquitto.log.4.gz").exists()
    assert broker.log.stat().st_mode & 0o777 == 0o640
    assert broker.log.stat().st_gid == BROKER.pw_gid


def test_without_the_set_up_the_log_is_blind_and_the_reason_names_the_manual(programs, folder):
    broker = Debian(programs, folder, prepared=False)
    assert broker.log.stat().st_mode & 0o777 == 0o600
    if not IS_ROOT:
        broker.log.chmod(0o200)  # The broker's user and ours are one.
    start_sidecar(programs, broker).wait_for_output("may not be read by meterd's user; see")


def test_systemd_accepts_the_override(tmp_path):
    unit = tmp_path / "mosquitto.service"
    unit.write_text(Path("/lib/systemd/system/mosquitto.service").read_text())
    override = tmp_path / "mosquitto.service.d" / "meterd.conf"
    override.parent.mkdir()
    override.write_text(shipped("systemd/meterd-mosquitto.override.conf").read_text())
    command = [which("systemd-analyze"), "verify", "--recursive-errors=no", "--man=no", unit]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
