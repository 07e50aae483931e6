"""The `mqtt` source and its connection, against a real Mosquitto."""

import asyncio
import contextlib
import json
import signal
import subprocess
import time

import pytest

from meterd.base.clock import Clock
from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Connected, Tick
from meterd.sources.mqtt_client import Broker, Down, Message, Subscription, Up
from tests.support.mosquitto import Mosquitto
from tests.support.programs import free_port, which
from tests.support.sources import checked, source_settings, watching

LOG_TYPES = ("error", "notice", "subscribe", "unsubscribe")


def source(port, *more):
    return "\n".join(["type: mqtt", f"url: mqtt://127.0.0.1:{port}", *more])


def send(hook, event, session, **more):
    hook.publish("meterd/events", json.dumps({"event": event, "session": session, **more}).encode())


async def test_plain_json_events_are_counted_across_a_broker_restart(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    async with watching(source(broker.port)) as watch:
        await watch.shows(0)
        hook = broker.client("hook")
        for name in ("idle", "busy", "brief"):
            send(hook, "connect", name)
        send(hook, "request", "busy")
        send(hook, "disconnect", "brief")
        send(hook, "connect", "back", resumed=True)
        await watch.shows(2, 1)

        broker.program.kill()
        await watch.goes_blind("connection refused")
        broker.start()
        await watch.shows(0)
        send(broker.client("hook"), "connect", "back", resumed=True)
        await watch.shows(1)
    assert isinstance(watch.events[-1], Tick)


async def test_only_meterds_exact_id_goes_uncounted(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    async with watching(source(broker.port)) as watch:
        await watch.shows(0)
        own = broker.log.read_text().partition(" as meterd-")[2].split()[0]
        hook = broker.client("hook")
        send(hook, "connect", f"meterd-{own}", resumed=True)
        send(hook, "request", f"meterd-{own}")
        send(hook, "connect", "meterd-0123456789abcdef", resumed=True)
        send(hook, "connect", "last")
        await watch.shows(1, 1)


async def test_rubbish_costs_one_warning_and_no_count(programs, open_folder, caplog):
    broker = Mosquitto(programs, open_folder)
    async with watching(source(broker.port)) as watch:
        await watch.shows(0)
        hook = broker.client("hook")
        send(hook, "connect", "before", resumed=True)
        for rubbish in (b"", b"\xff\n", b"[" * 100_000, b"7", b'{"event": "connect"}') * 20:
            hook.publish("meterd/events", rubbish)
        send(hook, "connect", "after")
        await watch.shows(1, 1)
    [warning] = caplog.messages
    assert warning.startswith("ignored a message on meterd/events: it is not JSON")


async def test_arrivals_are_stamped_while_the_consumer_is_away(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    running = source_settings(source(broker.port)).open(Clock(), None)
    batches = running.batches()
    while all(isinstance(event, Tick) for event in await anext(batches)):
        pass
    send(broker.client("hook"), "connect", "a")
    await asyncio.sleep(1)
    returned = time.time()
    running.stop()
    [event] = [e async for batch in batches for e in batch if isinstance(e, Connected)]
    assert event.at < returned


async def test_a_full_queue_is_reported_and_the_subscription_begins_again(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    subscription = Subscription(Broker("here", "127.0.0.1", broker.port), ["t"], Clock(), limit=3)
    async with contextlib.aclosing(subscription.notices()) as notices:
        assert isinstance(await anext(notices), Up)
        sender = broker.client("sender")
        for number in range(10):
            sender.publish("t", b"%d" % number)
        while f"{subscription.client_id} disconnected" not in broker.log.read_text():
            await asyncio.sleep(0.02)
        got = [await anext(notices) for _ in range(5)]
    assert [type(notice) for notice in got] == [Message, Message, Message, Down, Up]
    assert [message.payload for message in got[:3]] == [b"0", b"1", b"2"]
    assert "dropped" in got[3].reason


async def test_a_frozen_broker_is_blindness_and_does_not_hold_up_a_stop(
    programs, open_folder, monkeypatch
):
    monkeypatch.setattr("meterd.sources.mqtt_client._KEEPALIVE_SECONDS", 2)
    broker = Mosquitto(programs, open_folder)
    async with watching(source(broker.port)) as watch:
        await watch.shows(0)
        broker.program.send(signal.SIGSTOP)
        await watch.goes_blind("the connection was lost")
    assert isinstance(watch.events[-1], Tick)


async def test_a_password_is_sent_and_a_wrong_one_is_explained(programs, open_folder, caplog):
    caplog.set_level("DEBUG")
    users, port = open_folder / "users", free_port()
    subprocess.run([which("mosquitto_passwd"), "-b", "-c", users, "meter", "pä ss"], check=True)
    broker = Mosquitto(
        programs,
        open_folder,
        f"listener {port} 127.0.0.1",
        f"password_file {users}",
        "allow_anonymous false",
    )
    broker.program.wait_for_port(port)
    async with watching(source(port, "user: meter", "password: pä ss")) as watch:
        await watch.shows(0)
    async with watching(source(port, "user: meter", "password: hunter2")) as watch:
        await watch.goes_blind("check user and password")
    assert [e.cause for e in watch.events if isinstance(e, Blind)] == [Cause.UNSUPPORTED]
    verdict, detail = await checked(source(port, "user: meter", "password: hunter2"))
    assert verdict == "FAILED"
    assert detail.endswith("(not authorized); check user and password")
    assert "hunter2" not in detail + caplog.text
    assert "pä ss" not in caplog.text


async def test_tls_checks_the_broker_and_shows_our_certificate(
    programs, open_folder, monkeypatch, caplog
):
    for name in ("broker", "meter"):
        command = (
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "
            f"-keyout {name}.key -out {name}.pem -subj /CN={name} "
            "-addext subjectAltName=IP:127.0.0.1"
        )
        subprocess.run(
            [which("openssl"), *command.split()], cwd=open_folder, check=True, capture_output=True
        )
    port = free_port()
    broker = Mosquitto(
        programs,
        open_folder,
        f"listener {port} 127.0.0.1",
        f"certfile {open_folder}/broker.pem",
        f"keyfile {open_folder}/broker.key",
        f"cafile {open_folder}/meter.pem",
        "require_certificate true",
    )
    broker.program.wait_for_port(port)
    url = f"type: mqtt\nurl: mqtts://127.0.0.1:{port}\n"
    trust = f"ca_file: {open_folder}/broker.pem\n"
    identity = f"cert_file: {open_folder}/meter.pem\nkey_file: {open_folder}/meter.key\n"
    async with watching(url + trust + identity) as watch:
        await watch.shows(0)
        send(broker.client("hook"), "connect", "a", resumed=True)
        await watch.shows(1)

    monkeypatch.setattr("meterd.sources.mqtt_client._ANSWER_SECONDS", 0.5)
    mistakes = {
        url + identity: "certificate is not trusted",
        url.replace("127.0.0.1", "localhost") + trust + identity: "Hostname mismatch",
        url + trust: "cert",
        source(port): "TLS",
    }
    results = await asyncio.gather(*map(checked, mistakes))
    for (verdict, detail), expected in zip(results, mistakes.values(), strict=True):
        assert verdict == "FAILED"
        assert expected in detail
    assert not caplog.messages


@pytest.mark.parametrize(
    ("version", "stamp"),
    [("2.0", "log_timestamp true"), ("2.0", "log_timestamp false"), ("2.1", "log_timestamp true")],
)
async def test_log_topics_name_newcomers_and_the_count_covers_the_rest(
    programs, open_folder, version, stamp
):
    settings = ("log_dest topic", "sys_interval 1", stamp)
    broker = Mosquitto(programs, open_folder, *settings, log_types=LOG_TYPES, version=version)
    older = [broker.client(f"older{n}").subscribe() for n in range(3)]
    text = source(broker.port, "dialect: mosquitto", "grace: never")
    async with watching(text) as watch:
        await watch.shows(3)
        victim = broker.client("victim").subscribe()
        idle = broker.client("idle é").ping()
        await watch.shows(4, 1)

        forger = broker.client("Client victim").unsubscribe("disconnected.")
        older[0].subscribe("again")
        await watch.shows(5, 1)
        successor = broker.client("victim")
        await watch.shows(4, 2)
        for client in (*older, victim, idle, forger, successor):
            client.drop()
        await watch.shows(0)
        assert "publishes are invisible" in watch.source.accuracy.reason
    assert await checked(text) == ("ok", "they arrive, and are understood")


async def test_without_log_topics_the_count_is_followed_and_the_fix_is_named(programs, open_folder):
    broker = Mosquitto(programs, open_folder, "sys_interval 1")
    text = source(broker.port, "dialect: mosquitto")
    async with watching(text) as watch:
        await watch.shows(0)
        client = broker.client("a")
        await watch.shows(1)
        assert "log_dest topic" in watch.source.accuracy.reason
        verdict, detail = await checked(text)
        assert verdict == "warning"
        assert "log_dest topic" in detail
        client.drop()


async def test_a_plain_count_leaves_meterd_out(programs, open_folder):
    broker = Mosquitto(programs, open_folder, "sys_interval 1")
    clients = [broker.client(name) for name in "abc"]
    text = source(broker.port, "dialect: count", "topic: $SYS/broker/clients/connected")
    async with watching(text) as watch:
        await watch.shows(3)
        for client in clients:
            client.drop()
        await watch.shows(0)


async def test_a_freeze_that_the_connection_survives_is_not_billed(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    async with watching(source(broker.port), slot_seconds=1) as watch:
        await watch.shows(0)
        send(broker.client("hook"), "connect", "a", resumed=True)
        await watch.shows(1)
        broker.program.send(signal.SIGSTOP)
        frozen = time.time()
        await watch.goes_blind("does not answer in time")
        thawed = time.time()
        broker.program.send(signal.SIGCONT)
        await watch.reaches(thawed + 3)
        await watch.shows(1)
        stopped = time.time()
    assert not [start for start in watch.averages() if frozen < start < thawed - 1]
    assert watch.events[-1].at >= stopped


async def test_meters_of_one_mosquitto_share_a_fingerprint_and_those_of_two_do_not(
    programs, open_folder
):
    settings = ("log_dest topic", "sys_interval 1")
    one, alike = (
        Mosquitto(programs, open_folder / n, *settings, log_types=LOG_TYPES) for n in "ab"
    )
    dialect = "dialect: mosquitto"
    async with watching(source(one.port, dialect)) as older:
        await older.shows(0)
        async with (
            watching(source(one.port, dialect)) as newer,
            watching(source(alike.port, dialect)) as other,
        ):
            await newer.until(lambda: newer.fingerprints and other.fingerprints)
            await older.until(lambda: older.fingerprints[-1] == newer.fingerprints[-1])
            assert older.counts == (0, 1)
    assert not set(other.fingerprints) & {*older.fingerprints, *newer.fingerprints}
