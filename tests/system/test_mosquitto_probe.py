"""Where probes go, and where they never do."""

import asyncio
import os
import socket
import time

import pytest

from meterd.metering.causes import Cause
from meterd.sources.mosquitto.listeners import list_listeners
from tests.support.mosquitto import VERSIONS, Mosquitto
from tests.support.mosquitto_clients import PortMapping
from tests.support.mosquitto_log import Rig, Wording
from tests.support.openssl import make_authority
from tests.support.programs import free_port


async def run_for(rig, seconds):
    end = time.time() + seconds
    await rig.until(lambda: rig.meter.position >= end)


async def verdicts(log, *settings):
    findings = await Rig(log, *settings).settings.check()
    return "\n".join(f"{found.verdict} {found.subject}: {found.detail}" for found in findings)


def connections(broker):
    return broker.log.read_text().count("New connection from")


def was_called(bystander):
    bystander.setblocking(False)
    try:
        bystander.accept()[0].close()
    except BlockingIOError:
        return False
    return True


def restart_with(broker, *settings):
    """With these lines in place of its listener."""
    broker.program.stop()
    listener = f"listener {broker.port} 127.0.0.1"
    broker.conf.write_text(broker.conf.read_text().replace(listener, "\n".join(settings)))
    broker.start()


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_listener_that_speaks_only_tls_is_proved_live(programs, tmp_path, version):
    keys = make_authority(tmp_path / "keys")
    tls = f"certfile {keys}/server.pem", f"keyfile {keys}/server.key", f"cafile {keys}/ca.pem"
    broker = Mosquitto(programs, tmp_path, *tls, "require_certificate true", version=version)
    rig = Rig(broker.log, slot=2)
    await run_for(rig, 2)
    assert (rig.counts, rig.intervals, rig.source.accuracy.exact) == ((0, 0), [], True)
    assert "ok broker: it logged a probe" in await verdicts(broker.log)
    await rig.stop()


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("tls", [False, True])
async def test_probes_leave_alone_the_clients_whose_ids_the_broker_gives_to_a_probe(
    programs, tmp_path, version, tls
):
    port, keys = free_port(), make_authority(tmp_path / "keys")
    files = [f"certfile {keys}/server.pem", f"keyfile {keys}/server.key"] * tls
    broker = Mosquitto(programs, tmp_path, f"listener {port} 127.0.0.1", *files, version=version)
    broker.program.wait_for_port(port)
    clients = [broker.client(name).subscribe() for name in ("<unknown>", "127.0.0.1")]
    before, rig = connections(broker), Rig(broker.log, f"probe: 127.0.0.1:{port}", slot=1)
    await rig.until(lambda: connections(broker) > before + 2)
    await rig.shows(2)
    assert broker.log.read_text().count(f" on port {port}.") > 2
    await rig.stop()
    for client in clients:
        client.ping().drop()


async def test_a_comment_after_a_setting_is_ignored_as_the_broker_ignores_it(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path, "protocol mqtt # plain", log_types=["all  # for meterd"])
    said = await verdicts(broker.log)
    assert ("so the count is exact" in said, "it logged a probe" in said) == (True, True)


async def test_a_websocket_listener_that_logs_no_probe_is_passed_over(programs, tmp_path):
    broker, port = Mosquitto(programs, tmp_path), free_port()
    websockets = f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"
    restart_with(broker, *websockets, f"listener {broker.port} 127.0.0.1")
    assert f"logged a probe of 127.0.0.1:{broker.port}" in await verdicts(broker.log)


async def test_another_program_on_the_same_port_at_another_address_is_left_alone(
    programs, tmp_path
):
    broker = Mosquitto(programs, tmp_path)
    with (
        socket.create_server(("127.0.0.2", broker.port)) as first,
        socket.create_server(("127.0.0.3", broker.port)) as second,
    ):
        assert f"logged a probe of 127.0.0.1:{broker.port}" in await verdicts(broker.log)
        assert [was_called(first), was_called(second)] == [False, False]


async def test_a_port_that_the_log_names_is_not_probed_without_evidence(tmp_path, monkeypatch):
    """As when the broker is in a container, and this machine's port belongs to another user."""
    monkeypatch.setattr(
        "meterd.sources.mosquitto.watch.list_listeners",
        lambda ports: [found._replace(uid=os.geteuid() + 1) for found in list_listeners(ports)],
    )
    with socket.create_server(("127.0.0.1", 0)) as bystander:
        rig, broker = Rig(tmp_path / "mosquitto.log", slot=1), Wording()
        starting, running = broker.start()
        opening = f"Opening ipv4 listen socket on port {bystander.getsockname()[1]}."
        config = "Config loaded from /no/such/mosquitto.conf."
        rig.write([starting, config, opening, running], broker.join("a"))
        await run_for(rig, 1)
        assert (rig.counts, rig.source.accuracy.cause) == ((1, 0), Cause.NOT_PROBED)
        assert "warning broker: meterd finds no listener" in await verdicts(rig.log)
        await rig.stop()
        assert not was_called(bystander)


@pytest.mark.parametrize("ending", ["stop", "kill"])
async def test_a_program_that_takes_over_the_brokers_port_is_not_probed(programs, tmp_path, ending):
    broker = Mosquitto(programs, tmp_path)
    rig = Rig(broker.log, slot=1)
    await run_for(rig, 1)
    getattr(broker.program, ending)()
    with socket.create_server(("127.0.0.1", broker.port)) as bystander:
        await rig.until(lambda: rig.meter.blind and "shows no start" in rig.meter.blind.reason)
        await rig.stop()
        assert not was_called(bystander)


async def test_without_its_settings_the_listener_is_known_by_a_client_of_the_log(
    programs, tmp_path
):
    broker = Mosquitto(programs, tmp_path)
    broker.conf.unlink()
    client = broker.client("a")
    assert "ok broker: it logged a probe" in await verdicts(broker.log)
    client.drop()


async def test_without_its_settings_the_listener_is_known_by_the_logs_owner(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    broker.program.stop()
    broker.log.unlink()
    broker.conf.write_text(broker.conf.read_text().replace("user root", "user nobody"))
    broker.start()
    broker.conf.unlink()
    assert "ok broker: it logged a probe" in await verdicts(broker.log)


@pytest.mark.parametrize("setting", ["probe: 127.0.0.1:{}", "broker: mqtt://127.0.0.1:{}"])
async def test_a_broker_is_proved_live_through_a_port_mapping(
    programs, tmp_path, monkeypatch, setting
):
    monkeypatch.setattr("meterd.sources.mosquitto.watch.list_listeners", lambda ports: [])
    broker = Mosquitto(programs, tmp_path)
    with PortMapping(broker.port) as mapping:
        client = broker.client("a").subscribe()
        rig = Rig(broker.log, setting.format(mapping.port), slot=2)
        await run_for(rig, 2)
        assert (rig.counts, rig.intervals, rig.source.accuracy.exact) == ((1, 0), [], True)
        said = await verdicts(broker.log, setting.format(mapping.port))
        assert f"logged a probe of 127.0.0.1:{mapping.port}" in said
        await rig.stop()
        client.drop()


async def test_check_makes_one_probe_and_so_finds_a_wrong_path(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path)
    broker.client("a").disconnect()
    before = connections(broker)
    assert "ok broker: it logged a probe" in await verdicts(broker.log)
    assert connections(broker) == before + 1
    (stale := tmp_path / "stale.log").write_bytes(broker.log.read_bytes())
    said = await verdicts(stale)
    assert f"FAILED broker: a probe of 127.0.0.1:{broker.port} has not reached the log" in said
    assert "source.path may be wrong" in said
    assert "FAILED broker log: the log holds lines that" in await verdicts(broker.conf)


async def test_two_meters_of_one_broker_share_fingerprints_and_two_brokers_do_not(
    programs, tmp_path
):
    brokers = [Mosquitto(programs, tmp_path / name) for name in "ab"]
    rigs = [Rig(broker.log, slot=1) for broker in brokers]
    await asyncio.gather(*(rig.until(lambda rig=rig: len(rig.fingerprints) > 3) for rig in rigs))
    lines = brokers[0].log.read_bytes().splitlines(keepends=True)
    (tmp_path / "rest.log").write_bytes(b"".join(lines[8:]))
    rigs.append(Rig(tmp_path / "rest.log", "probe: off", slot=1))
    await rigs[2].step()
    first, other, twin = ({found.value for found in rig.fingerprints} for rig in rigs)
    assert (bool(first & twin), first & other) == (True, set())
    for rig in rigs:
        await rig.stop()
