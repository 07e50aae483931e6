"""A real broker whose log stops telling the truth: frozen, out of disk, buffered or silenced."""

import resource
import signal
import time
from pathlib import Path

import pytest

from tests.support.mosquitto import VERSIONS, Mosquitto
from tests.support.mosquitto_clients import PortMapping, Sidecar
from tests.support.mosquitto_log import Rig

each_version = pytest.mark.parametrize("version", VERSIONS)


async def wait(rig, seconds):
    end = time.time() + seconds
    await rig.until(lambda: time.time() >= end)


async def bill(rig, seconds=1):
    """Returns the average of the latest slot, once that much more time is settled."""
    end = time.time() + seconds
    await rig.until(lambda: max(rig.slots, default=0) >= end - 1)
    return rig.slots[max(rig.slots)]


def problems(sidecar):
    status = sidecar.status()
    assert status.returncode == 1
    return " ".join(status.stdout.partition("Needs attention")[2].split())


def billed_between(rig, start, end):
    return [slot for slot in rig.slots if start <= slot < end - 1]


def test_a_restart_that_logs_only_errors_signs_nothing_and_status_says_what_to_add(
    programs, tmp_path
):
    broker = Mosquitto(programs, tmp_path / "broker")
    sidecar = Sidecar(programs, tmp_path / "site", broker.log, "1s")
    sidecar.program.wait_for(sidecar.slots, "a line")
    broker.program.stop()
    settings = broker.conf.read_text()
    broker.conf.write_text(settings.replace("log_type all", "log_type error\nlog_type warning"))
    broker.start()
    restarted = time.time()
    clients = [broker.client(f"c{number}").subscribe() for number in range(20)]
    sidecar.program.wait_for(lambda: sidecar.counts() is None, "blindness")
    assert 'add "log_type all" and "connection_messages true"' in problems(sidecar)
    assert sidecar.program.stop() == 0
    assert max(sidecar.slots()) < restarted
    for client in clients:
        client.drop()


@pytest.mark.parametrize(("version", "is_mapped"), [("2.0", False), ("2.1", False), ("2.0", True)])
async def test_a_freeze_is_not_billed_and_the_count_is_right_after_it(
    programs, tmp_path, version, is_mapped
):
    broker = Mosquitto(programs, tmp_path, version=version)
    with PortMapping(broker.port) as mapping:
        rig = Rig(broker.log, *[f"probe: 127.0.0.1:{mapping.port}"] * is_mapped, slot=1)
        clients = [broker.client(name).subscribe() for name in "abcd"]
        assert await bill(rig, 2) == 4
        broker.program.send(signal.SIGSTOP)
        frozen = time.time()
        for client in clients[1:]:
            client.drop()
        await wait(rig, 3)
        await rig.until(lambda: rig.source.problems)
        broker.program.send(signal.SIGCONT)
        thawed = time.time()
        assert await bill(rig, 2) == 1
        assert (billed_between(rig, frozen, thawed), rig.source.accuracy.exact) == ([], True)
        assert bool(mapping.connections) == is_mapped
        await rig.stop()
    clients[0].drop()


@pytest.mark.parametrize(
    ("version", "watching", "room"), [("2.0", True, 25), ("2.1", False, 25), ("2.1", True, 0)]
)
async def test_a_full_disk_is_blind_and_then_only_the_client_that_stayed_counts(
    programs, tmp_path, version, watching, room
):
    # A limit on the size of files cuts a write short, as a full disk does. Python ignores the
    # signal that comes with it, and the broker inherits that.
    broker = Mosquitto(programs, tmp_path, version=version, restore_signals=False)
    rig, pid = Rig(broker.log, slot=1), broker.program.process.pid
    clients = [broker.client(name).subscribe() for name in "abcd"]
    assert await bill(rig, 2) == 4
    if not watching:
        await rig.kill()
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (broker.log.stat().st_size + room, -1))
    full = time.time()
    for client in clients[1:]:
        client.disconnect()
    await wait(rig, 3) if watching else time.sleep(3)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (-1, -1))
    freed = time.time()
    clients[0].ping()
    assert await bill(rig, 3) == 1
    assert billed_between(rig, full, freed) == []
    assert "Client b " not in broker.log.read_text()
    await rig.stop()
    clients[0].drop()


async def test_a_buffered_log_is_waited_for_and_then_billed_in_full(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path, log_dest="stdout")
    rig = Rig(Path(f"/proc/{broker.program.process.pid}/fd/1").readlink(), slot=1)
    client = broker.client("a").subscribe()
    subscribed = int(time.time()) + 1

    def fill_the_buffer():
        for _ in range(10):
            client.publish("t" * 900)

    for signed in (0, 1):
        await wait(rig, 2.5)
        await rig.until(lambda: rig.source.problems)
        assert '"log_dest stdout"' in rig.source.problems[0]
        assert bool(rig.slots) == signed
        flushed = int(time.time())
        fill_the_buffer()
        await rig.until(lambda: rig.meter.position >= flushed)  # noqa: B023
    assert [rig.slots[slot] for slot in range(subscribed, flushed)] == [1] * (flushed - subscribed)
    assert rig.intervals == []
    await rig.stop()
    client.drop()


def test_status_says_why_a_buffered_log_is_waited_for(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path / "broker", log_dest="stdout")
    log = Path(f"/proc/{broker.program.process.pid}/fd/1").readlink()
    sidecar = Sidecar(programs, tmp_path / "site", log, "1s")
    sidecar.program.wait_for_output("log_dest stdout")
    assert '"log_dest stdout" the broker buffers its log' in problems(sidecar)
    assert sidecar.slots() == {}


@each_version
async def test_a_quiet_stretch_while_meterd_was_stopped_is_billed_afterwards(
    programs, tmp_path, version
):
    broker = Mosquitto(programs, tmp_path, version=version)
    client, rig = broker.client("a").subscribe(), Rig(broker.log, slot=1)
    await bill(rig)
    await rig.stop()
    stopped = int(time.time())
    time.sleep(3)
    await bill(rig, 0)
    assert [rig.slots[slot] for slot in range(stopped, stopped + 2)] == [1, 1]
    assert (rig.intervals, rig.source.accuracy.exact) == ([], True)
    await rig.stop()
    client.drop()
