"""The `rabbitmq` source, against the real RabbitMQ 3.10 and 4."""

import asyncio
import signal
import socket
import ssl
import struct
import subprocess
import time

import psutil
import pytest

from meterd.metering.causes import Cause
from meterd.metering.events import Blind
from tests.support.mosquitto import Client
from tests.support.mosquitto_clients import WebsocketClient, packet
from tests.support.programs import Programs, free_port, which
from tests.support.rabbitmq import VERSIONS, Cluster
from tests.support.sources import checked, watching

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

QUICK = "collect_statistics_interval = 500"


def quick_cluster(programs, folder, version):
    """RabbitMQ can go on listing a closed connection until a sweep, every 2 minutes by default."""
    cluster = Cluster(programs, folder, version)
    cluster.environment["ERL_AFLAGS"] += " -rabbitmq_management_agent metrics_gc_interval 2000"
    return cluster


@pytest.fixture(scope="module", params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def rabbit(version, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rabbitmq")
    command = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=rabbit"
    subprocess.run(
        [which("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
    )
    programs, tls = Programs(folder), free_port()
    try:
        node = quick_cluster(programs, folder / "cluster", version).add(
            QUICK,
            f"mqtt.listeners.ssl.default = 127.0.0.1:{tls}",
            f"ssl_options.certfile = {folder}/cert.pem",
            f"ssl_options.keyfile = {folder}/key.pem",
            "ssl_options.verify = verify_none",
        )
        node.tls = tls
        yield node
    finally:
        programs.close()


class TlsClient(Client):
    def __init__(self, port, client_id):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        over = context.wrap_socket(socket.create_connection(("127.0.0.1", port), 60))
        super().__init__(port, client_id, over=over)


class Mqtt5Client(Client):
    def __init__(self, port, client_id):
        super().__init__(port, client_id, level=5)


def amqp_connection(port):
    def say(method, arguments):
        body = struct.pack("!HH", 10, method) + arguments
        connection.sendall(struct.pack("!BHI", 1, 0, len(body)) + body + b"\xce")

    connection = socket.create_connection(("127.0.0.1", port), 60)
    connection.sendall(b"AMQP\0\0\x09\1")
    connection.recv(4096)
    say(11, b"\0\0\0\0\5PLAIN\0\0\0\x0c\0guest\0guest\5en_US")
    connection.recv(4096)
    say(31, struct.pack("!HIH", 10, 131072, 0))
    say(40, b"\1/\0\0")
    connection.recv(4096)
    return connection


def subscribe_stored(client):
    client.socket.sendall(packet(0x82, b"\0\1", "stored", b"\1"))
    client._expect(0x90)
    return client


async def test_only_mqtt_connections_that_made_a_request_or_resumed_count(rabbit):
    subscribe_stored(rabbit.client("back", clean=False)).disconnect()
    subscribe_stored(rabbit.client("away", clean=False)).disconnect()
    async with watching(rabbit.source()) as watch:
        await watch.shows(0)
        with amqp_connection(rabbit.amqp), socket.create_connection(("127.0.0.1", rabbit.mqtt)):
            clients = [
                rabbit.client("é/+ qos0").subscribe(),
                rabbit.client("pub").publish(),
                rabbit.client("unsub").unsubscribe(),
                rabbit.client("back", clean=False),
                TlsClient(rabbit.tls, "tls").subscribe(),
                WebsocketClient(rabbit.websocket, "web").subscribe(),
                rabbit.client("newly stored", clean=False),
                rabbit.client("ping").ping().ping(),
                rabbit.client(""),
            ]
            await watch.shows(6, 3)
            assert any(row["protocol"].startswith("AMQP") for row in rabbit.api("connections"))
            assert (await checked(rabbit.source()))[1].endswith("6 active, 3 prestarted")
            assert watch.source.accuracy.cause == Cause.POLLED
            clients.append(rabbit.client("é/+ qos0"))
            await watch.shows(5, 4)
        for client in clients:
            client.drop()
        await watch.shows(0)


async def test_pings_are_never_taken_for_requests_but_unanswered_publishes_are(rabbit, version):
    kinds = {Client: rabbit.mqtt, TlsClient: rabbit.tls}
    if version != "3.10":
        kinds[Mqtt5Client] = rabbit.mqtt
    clients = [kind(port, kind.__name__) for kind, port in kinds.items()]
    web = WebsocketClient(rabbit.websocket, "web")
    async with watching(rabbit.source()) as watch:
        await watch.shows(0, len(clients) + 1)
        for _ in range(80):
            for client in (*clients, web):
                client.ping()
            await asyncio.sleep(0.1)
        assert watch.counts == (0, len(clients) + 1)
        for client in clients:
            client.socket.sendall(packet(0x30, "p", b"\0" * 120))
        await watch.shows(len(clients), 1)
    for client in (*clients, web):
        client.drop()


async def test_a_list_that_is_too_long_for_one_answer_is_read_in_pages(rabbit, monkeypatch):
    clients = [rabbit.client(f"c{n}").subscribe() for n in range(45)]
    monkeypatch.setattr("meterd.sources.broker_json.MAX_JSON_BYTES", 5000)
    async with watching(rabbit.source("page_size: 10")) as watch:
        await watch.shows(45)
        for client in clients:
            client.drop()
            await asyncio.sleep(0.05)
        await watch.shows(0)
    assert not [event for event in watch.events if isinstance(event, Blind)]


async def test_a_user_that_may_not_see_everything_is_told_what_it_needs(rabbit):
    client = rabbit.client("a").subscribe()
    rabbit.api("users/meterd", {"password": "guest", "tags": "management"})
    async with watching(rabbit.source(user="meterd")) as watch:
        await watch.goes_blind("the tag monitoring")
        rabbit.api("users/meterd", {"password": "guest", "tags": "monitoring"})
        await watch.goes_blind('empty permissions on the virtual host "/"')
        rabbit.api("permissions/%2F/meterd", {"configure": "^$", "write": "^$", "read": "^$"})
        await watch.shows(1)
    client.drop()


async def test_a_freeze_is_blind_from_the_last_answer(rabbit):
    client = rabbit.client("a").subscribe()
    async with watching(rabbit.source()) as watch:
        await watch.shows(1)
        rabbit.send(signal.SIGSTOP)
        frozen = time.time()
        try:
            await watch.goes_blind("does not answer in time")
            client.drop()
        finally:
            rabbit.send(signal.SIGCONT)
        await watch.shows(0)
    assert next(event for event in watch.events if isinstance(event, Blind)).at <= frozen


async def test_without_statistics_it_is_blind_and_not_zero(programs, tmp_path, version):
    node = Cluster(programs, tmp_path, version).add(
        "management_agent.disable_metrics_collector = true"
    )
    verdict, detail = await checked(node.source())
    assert (verdict, "statistics are switched off" in detail) == ("FAILED", True)


async def test_each_node_of_a_cluster_is_billed_once(programs, tmp_path, version):
    cluster = quick_cluster(programs, tmp_path, version)
    one, two = cluster.add(QUICK), cluster.add(QUICK)
    clients = [one.client(f"one{n}").subscribe() for n in range(3)]
    clients += [two.client(f"two{n}").subscribe() for n in range(4)]
    async with (
        watching(one.source()) as first,
        watching(two.source()) as second,
        watching(one.source(f"node: {two.name}")) as twin,
    ):
        await asyncio.gather(first.shows(3), second.shows(4), twin.shows(4))
        assert twin.fingerprints[-1] == second.fingerprints[-1]
        assert first.fingerprints
        assert not set(first.fingerprints) & set(second.fingerprints)
        assert await checked(one.source()) == (
            "warning",
            f"only {one.name} is metered; run a meterd for each of {two.name} too",
        )
        assert "set node to one of" in (await checked(one.source("node: typo")))[1]

        started = [psutil.Process(p.process.pid) for p in (cluster.epmd, one.program, two.program)]
        addresses = {
            listener.laddr.ip
            for parent in started
            for process in (parent, *parent.children(recursive=True))
            for listener in process.net_connections()
        }
        assert addresses - {"::1"} == {"127.0.0.1"}

        two.program.stop()
        await twin.goes_blind("is not running")
        await first.shows(3)
