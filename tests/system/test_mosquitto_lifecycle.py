"""A real broker that stops, dies and comes back, and what `meterd check` says of it."""

import asyncio
import signal
import time

import pytest

from meterd.base.check_result import CheckStatus
from meterd.metering.causes import Cause
from meterd.sources.mosquitto.parser.lifecycle import DIED
from tests.support.mosquitto import Mosquitto
from tests.support.mosquitto_log import Rig
from tests.support.programs import free_port


def url_of(broker):
    return f"broker: mqtt://127.0.0.1:{broker.port}"


@pytest.fixture
def as_in_a_container(monkeypatch):
    """The broker's ports are in a table that we cannot see."""
    monkeypatch.setattr("meterd.sources.mosquitto.watch.list_listeners", lambda ports: [])
    monkeypatch.setattr("meterd.sources.mosquitto.logfile.find_config", lambda *_: None)


async def run_for(rig, seconds):
    end = time.time() + seconds
    await rig.until(lambda: rig.meter.position >= end)


async def test_a_clean_stop_is_a_known_zero(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path)
    client, rig = broker.client("a").subscribe(), Rig(broker.log, slot=1)
    await rig.shows(1)
    broker.program.stop()
    await run_for(rig, 1.5)
    assert (rig.counts, rig.intervals, rig.slots[max(rig.slots)]) == ((0, 0), [], 0)
    await rig.stop()
    client.drop()


@pytest.mark.parametrize("watching", [True, False])
async def test_a_crash_is_blind_from_the_last_sign_of_life(programs, tmp_path, watching):
    broker = Mosquitto(programs, tmp_path)
    client, rig = broker.client("a").subscribe(), Rig(broker.log, slot=2)
    await rig.shows(1)
    if not watching:
        await rig.kill()
    broker.program.kill()
    died = time.time()
    await asyncio.sleep(2)
    await rig.until(lambda: rig.meter.blind)
    assert (rig.meter.blind.reason, rig.meter.blind.start <= died) == (DIED, True)
    broker.start()
    await rig.shows(0)
    await rig.stop()
    client.drop()


async def test_a_broker_that_restarts_at_once_is_probed_again(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path)
    rig = Rig(broker.log, slot=1)
    await rig.step()
    broker.program.kill()
    broker.start()
    await run_for(rig, 2)
    assert (rig.counts, rig.source.accuracy.exact) == ((0, 0), True)
    await rig.stop()


async def test_a_first_start_beside_a_dead_broker_bills_nothing(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path)
    client = broker.client("a").subscribe()
    broker.program.kill()
    rig = Rig(broker.log, slot=1)
    await run_for(rig, 0.5)
    await rig.stop()
    assert rig.slots == {}
    client.drop()


async def test_a_restart_that_is_not_logged_still_ends_the_sessions(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path, log_types=("notice", "debug"))
    client, rig = broker.client("a").subscribe(), Rig(broker.log, slot=2)
    await rig.shows(1)
    broker.program.stop()
    await rig.until(lambda: rig.meter.blind)
    broker.start()
    await rig.shows(0)
    await rig.stop()
    client.drop()


@pytest.mark.usefixtures("as_in_a_container")
async def test_a_broker_whose_ports_are_hidden_is_metered_with_a_warning(
    programs, tmp_path, caplog
):
    broker = Mosquitto(programs, tmp_path)
    client, rig = broker.client("a").subscribe(), Rig(broker.log, slot=2)
    await run_for(rig, 0.1)
    assert (rig.counts, rig.intervals) == ((1, 0), [])
    assert caplog.text.count("set source.probe") == 1
    assert rig.source.accuracy.cause is Cause.NOT_PROBED
    await rig.stop()
    client.drop()


@pytest.mark.usefixtures("as_in_a_container")
@pytest.mark.parametrize("watching", [True, False])
async def test_probes_of_the_broker_url_notice_a_crash_there(programs, tmp_path, watching):
    broker = Mosquitto(programs, tmp_path)
    client, rig = broker.client("a").subscribe(), Rig(broker.log, url_of(broker), slot=1)
    await run_for(rig, 1)
    assert rig.counts == (1, 0)
    if not watching:
        await rig.kill()
    broker.program.kill()
    died = time.time()
    await rig.until(lambda: rig.meter.blind)
    assert rig.meter.blind.start <= died + 0.1
    await run_for(rig, 0)
    broker.start()
    await rig.shows(0)
    await run_for(rig, 0.1)
    assert rig.counts == (0, 0)
    await rig.stop()
    client.drop()


async def test_our_connections_never_count_but_their_lookalikes_do(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path)
    rig = Rig(broker.log, url_of(broker), slot=1)
    client = broker.client("meterd-0123456789abcdef").subscribe()
    await rig.step()
    await rig.kill()
    checkpoint, meter = rig.resume, rig.meter.state()
    for _ in range(2):  # The first run is killed before it has a checkpoint of its own.
        rig.resume, rig.meter = checkpoint, rig.meter.restore(meter, slot_seconds=1)
        rig.slots.clear()
        findings = await rig.settings.check()
        await run_for(rig, 1)
        assert (rig.counts, max(rig.slots.values())) == ((1, 0), 1)
        await rig.kill()
    assert broker.log.read_text().count("$SYS/broker/uptime (QoS 0)") >= 2
    assert {finding.verdict for finding in findings} == {CheckStatus.OK}
    client.drop()


async def test_only_a_log_that_drifts_from_the_brokers_count_is_warned_of(
    programs, tmp_path, caplog
):
    broker = Mosquitto(programs, tmp_path, "sys_interval 1")
    clients = [broker.client(name).subscribe() for name in "abc"]
    stale = tmp_path / "stale.log"
    stale.write_bytes(broker.log.read_bytes())
    rigs = [Rig(log, url_of(broker)) for log in (broker.log, stale)]
    await asyncio.gather(*(rig.until(lambda: "drift:" in caplog.text) for rig in rigs))
    await run_for(rigs[0], 0)
    assert caplog.text.count("drift:") == 1
    assert "has 4 connections beside meterd's, but its log shows 3" in caplog.text
    for rig in rigs:
        await rig.stop()
    for client in clients:
        client.drop()


async def test_a_wrong_url_is_warned_of_and_stops_no_metering(programs, tmp_path, caplog):
    broker = Mosquitto(programs, tmp_path)
    client = broker.client("a").subscribe()
    rig = Rig(broker.log, f"broker: mqtt://127.0.0.1:{free_port()}", slot=2)
    await run_for(rig, 0.1)
    assert (rig.counts, rig.intervals) == ((1, 0), [])
    assert "not cross-checked" in caplog.text
    await rig.stop()
    client.drop()


async def verdicts(log, *settings):
    findings = await Rig(log, *settings).settings.check()
    return "\n".join(
        f"{finding.verdict} {finding.subject}: {finding.detail}" for finding in findings
    )


async def test_check_names_each_trouble_with_its_fix(programs, tmp_path):
    log = tmp_path / "mosquitto.log"
    assert f'FAILED broker log: {log} does not exist; set "log_dest' in await verdicts(log)
    broker = Mosquitto(programs, tmp_path, "allow_anonymous false", log_types=())
    said = await verdicts(log)
    assert "warning broker log settings: the broker's log hides requests" in said
    assert "ok broker: it logged a probe" in said
    assert "check user and password" in await verdicts(log, url_of(broker))
    broker.program.stop(signal.SIGKILL)
    assert "FAILED broker: nothing listens" in await verdicts(log)
    assert "FAILED broker: mqtt://" in await verdicts(log, url_of(broker))


async def test_check_judges_a_log_that_is_too_long_by_its_end(programs, tmp_path, monkeypatch):
    monkeypatch.setattr("meterd.sources.mosquitto.check._MAX_READ_SECONDS", 0)
    broker = Mosquitto(programs, tmp_path)
    client = broker.client("a")
    for _ in range(700):
        client.publish("t" * 900)
    assert "ok broker log settings: every request is logged" in await verdicts(broker.log)
    client.drop()
