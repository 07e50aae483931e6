"""A real broker whose lines pass through a real rsyslog, or are kept as a container's are."""

import os
import signal
import subprocess
import threading
import time

import pytest

from tests.support.mosquitto import VERSIONS, Mosquitto
from tests.support.mosquitto_log import Rig
from tests.support.programs import which
from tests.support.wrappers import containerd, docker

IDS = ('say "hi" \\n <b>', "#011", "насос 1", "Client victim")


def start_broker(programs, folder, *settings, **options):
    return Mosquitto(
        programs, folder, *settings, log_dest="stderr", stderr=subprocess.PIPE, **options
    )


class Runtime:
    """Copies each line from a pipe into a log file, in a container runtime's wrapper."""

    def __init__(self, folder, pipe, wrap):
        self._pipe, self.log, self._wrap = pipe, folder / "c-json.log", wrap
        self._lock, self._rotations = threading.Lock(), 0
        threading.Thread(target=self._copy, daemon=True).start()

    def _copy(self):
        with self._pipe as lines:
            for line in lines:
                with self._lock, self.log.open("ab") as file:
                    file.write(self._wrap(line[:-1], time.time()))

    def rotate(self):
        with self._lock:
            self._rotations += 1
            self.log.rename(f"{self.log}.20260305-{self._rotations:06}")
            self.log.touch()


class Syslog:
    """rsyslog, which also keeps its own lines and another program's in the file."""

    def __init__(self, programs, folder, pipe, template):
        self.log = folder / "syslog"
        socket, conf = folder / "socket", folder / "rsyslog.conf"
        conf.write_text(
            'module(load="imuxsock" sysSock.use="off")\n'
            f'input(type="imuxsock" socket="{socket}")\n'
            "$RepeatedMsgReduction on\n"
            f'*.* action(type="omfile" file="{self.log}" template="{template}")\n'
        )
        self._daemon = programs.start(which("rsyslogd"), "-n", "-f", conf, "-i", folder / "pid")
        self._daemon.wait_for(socket.exists, "its socket")
        logger = which("logger"), "--socket", socket, "--tag"
        programs.start(*logger, "mosquitto_sub", f"{time.time():.0f}: Client #011 disconnected.")
        with pipe:
            programs.start(*logger, "mosquitto", "--id", stdin=pipe)

    def rotate(self):
        self.log.rename(f"{self.log}.1")
        self._daemon.send(signal.SIGHUP)


async def count_live_and_replayed(keeper, broker):
    rig = Rig(keeper.log, slot=1)
    clients = [broker.client(name) for name in (*IDS, "victim", "idle")]
    for client in clients[:-2]:
        client.subscribe()
    clients[-2].publish()
    clients[3].unsubscribe("disconnected.")
    await rig.shows(5, prestarted=1)
    await rig.kill()

    clients[0].disconnect()
    keeper.rotate()
    clients[1].drop()
    broker.client("idle too").ping().disconnect()
    quiet_from = int(time.time()) + 1
    time.sleep(3.1)
    clients[-1].publish()
    last = broker.client("last")
    await rig.shows(4, prestarted=1)
    await rig.until(lambda: quiet_from + 1 in rig.slots)
    assert [rig.slots[quiet_from], rig.slots[quiet_from + 1]] == [3, 3]
    assert (rig.source.accuracy.exact, rig.intervals) == (True, [])
    await rig.stop()
    last.drop()


@pytest.mark.parametrize(
    ("wrap", "version", "setting"),
    [
        (docker, VERSIONS[0], "log_timestamp true"),
        (docker, VERSIONS[1], "log_timestamp false"),
        (containerd, VERSIONS[1], "log_timestamp_format %Y-%m-%dT%H:%M:%S"),
    ],
)
async def test_a_containers_log_is_exact_live_and_in_a_replay(
    programs, tmp_path, wrap, version, setting
):
    elsewhere = {**os.environ, "TZ": "FAR-9:30"}
    broker = start_broker(programs, tmp_path, setting, version=version, env=elsewhere)
    runtime = Runtime(tmp_path, broker.program.process.stderr, wrap)
    await count_live_and_replayed(runtime, broker)


@pytest.mark.parametrize(
    ("template", "version", "setting"),
    [
        ("RSYSLOG_FileFormat", VERSIONS[0], "log_timestamp true"),
        ("RSYSLOG_TraditionalFileFormat", VERSIONS[1], "log_timestamp false"),
        ("RSYSLOG_SyslogProtocol23Format", VERSIONS[0], "log_timestamp false"),
    ],
)
async def test_rsyslogs_file_is_exact_live_and_in_a_replay(
    programs, tmp_path, template, version, setting
):
    broker = start_broker(programs, tmp_path, setting, version=version)
    syslog = Syslog(programs, tmp_path, broker.program.process.stderr, template)
    await count_live_and_replayed(syslog, broker)
