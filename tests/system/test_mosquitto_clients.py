"""Every kind of client, on a real broker."""

import random
import socket

import pytest

from tests.support.mosquitto import VERSIONS, Client, Mosquitto
from tests.support.mosquitto_clients import WebsocketClient, packet
from tests.support.mosquitto_log import ODD_IDS, ODD_TOPICS, ODD_USERS, ParsedLog, Rig
from tests.support.programs import free_port, wait_until, which


class Tail:
    """Reads exactly as far as the broker has got."""

    def __init__(self, broker):
        self._log, self._offset, self._parsed = broker.log, 0, ParsedLog()

    def counts(self):
        with self._log.open("rb") as file:
            file.seek(self._offset)
            data = file.read()
        lines = data[: data.rfind(b"\n") + 1]
        self._offset += len(lines)
        return self._parsed.scan(lines)

    def shows(self, active, prestarted=0):
        wait_until(lambda: self.counts() == (active, prestarted), self.counts)


def logged(broker, text, count=1):
    wait_until(lambda: broker.log.read_text().count(text) >= count, text)


@pytest.mark.parametrize("setting", ["log_timestamp true", "log_timestamp false"])
def test_no_id_user_or_topic_changes_the_count_under_log_type_all(programs, tmp_path, setting):
    broker = Mosquitto(programs, tmp_path, setting)
    tail, chance, clients = Tail(broker), random.Random(3), []
    for done, client_id in enumerate(ODD_IDS):
        clients.append(broker.client(client_id, user=chance.choice(ODD_USERS)).ping())
        assert tail.counts() == (done, 1), client_id
        for topic in ODD_TOPICS:
            clients[-1].unsubscribe(topic).subscribe(topic).unsubscribe(topic).publish(topic)
        assert tail.counts() == (done + 1, 0), client_id
    for left, client in reversed(list(enumerate(clients))):
        client.disconnect()
        assert tail.counts() == (left, 0), ODD_IDS[left]


def test_every_way_to_leave_ends_the_session(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path, "max_packet_size 200", "retain_available false")
    tail = Tail(broker)
    endings = [
        packet(0xE0),
        packet(0x10, "MQTT", b"\4\2\0\0", "again"),
        packet(0x82, b"\0\1", "a/#/b", b"\0"),
        packet(0x30, "t", bytes(300)),
        packet(0x31, "t"),
        packet(0x36, "t"),
        packet(0x30, "+"),
        packet(0x40, b"\0\0"),
        packet(0xF0),
        b"\x30\xff\xff\xff\xff\xff",
    ]
    clients = [broker.client(f"c{number}").subscribe() for number in range(len(endings) + 2)]
    silent = broker.client("silent", keepalive=1).publish()
    assert tail.counts() == (len(clients) + 1, 0)
    for client, ending in zip(clients, endings, strict=False):
        client.socket.sendall(ending)
    clients[-1].socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
    for client in clients[-2:]:
        client.drop()
    tail.shows(0)
    assert "silent has exceeded timeout" in broker.log.read_text()
    silent.drop()


@pytest.mark.parametrize("log_types", [("all",), ("notice", "information", "subscribe")])
def test_a_takeover_between_tcp_and_websockets_leaves_one_session(programs, tmp_path, log_types):
    port = free_port()
    listener = f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"
    broker = Mosquitto(programs, tmp_path, *listener, log_types=log_types)
    broker.program.wait_for_port(port)
    tail, old = Tail(broker), WebsocketClient(port, "a").subscribe()
    for replaced, connect in [
        (1, lambda: WebsocketClient(port, "a")),
        (2, lambda: broker.client("a")),
        (2, lambda: WebsocketClient(port, "a")),
    ]:
        new = connect()
        old.drop()
        logged(broker, "Client a closed its connection.", replaced)
        assert tail.counts() == (0, 1)
        old = new.subscribe()
        assert tail.counts() == (1, 0)
    old.drop()
    tail.shows(0)


def test_failed_logins_and_bare_sockets_touch_no_session(programs, tmp_path):
    passwords = tmp_path / "passwords"
    passwords.touch()
    programs.start(which("mosquitto_passwd"), "-b", passwords, "me", "right").process.wait()
    broker = Mosquitto(programs, tmp_path, f"password_file {passwords}")
    tail = Tail(broker)
    clients = [broker.client(name).subscribe() for name in ("a", "<unknown>", "127.0.0.1")]
    for name in ("a", "<unknown>", "127.0.0.1"):
        assert broker.client(name, user="me", password="wrong").return_code == 5
    logged(broker, "not authorised", 3)
    socket.create_connection(("127.0.0.1", broker.port)).close()
    logged(broker, "<unknown> closed its connection", 2)
    assert tail.counts() == (3, 0)
    for client in clients:
        client.drop()
    tail.shows(0)


def test_a_resumed_session_counts_from_its_connect(programs, tmp_path):
    broker = Mosquitto(programs, tmp_path)
    tail, first = Tail(broker), broker.client("a", clean=False)
    assert tail.counts() == (0, 1)
    first.subscribe().disconnect()
    assert tail.counts() == (0, 0)
    again = broker.client("a", clean=False)
    assert (again.session_present, tail.counts()) == (1, (1, 0))


def test_a_bridge_is_a_session_of_the_broker_that_it_connects_to(programs, tmp_path):
    hub = Mosquitto(programs, tmp_path / "hub")
    bridge = "connection up", f"address 127.0.0.1:{hub.port}", "topic # both"
    edge = Mosquitto(programs, tmp_path / "edge", *bridge)
    logged(hub, "Sending SUBACK")
    sender = hub.client("sender").publish("news")
    logged(edge, "'news'")
    assert (Tail(hub).counts(), Tail(edge).counts()) == ((2, 0), (0, 0))
    sender.drop()


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S"])
async def test_the_timestamp_format_is_found_with_only_the_path_set(programs, tmp_path, spelling):
    broker = Mosquitto(programs, tmp_path, f"log_timestamp_format {spelling}")
    client, rig = broker.client("a").subscribe(), Rig(broker.log)
    await rig.shows(1)
    assert rig.source.accuracy.exact
    client.drop()
    await rig.shows(0)
    await rig.stop()


async def test_hidden_requests_are_named_before_any_client_connects(programs, tmp_path, caplog):
    broker = Mosquitto(programs, tmp_path, log_types=())
    rig = Rig(broker.log, "grace: 1s")
    await rig.until(lambda: f'add the line "log_type all" to {broker.conf}' in caplog.text)
    client = broker.client("a").publish()
    await rig.shows(1)
    assert "hides requests" in rig.source.accuracy.reason
    await rig.stop()
    client.drop()


@pytest.mark.parametrize(
    ("settings", "log_types"),
    [(["connection_messages false"], ()), (["connection_messages false"], ["all"])],
)
async def test_a_broker_that_logs_no_connects_is_not_billed_as_empty(
    programs, tmp_path, settings, log_types
):
    broker = Mosquitto(programs, tmp_path, *settings, log_types=log_types)
    client, rig = broker.client("a").publish(), Rig(broker.log)
    await rig.until(lambda: rig.meter.blind and "logs no connects" in rig.meter.blind.reason)
    await rig.stop()
    assert rig.slots == {}
    client.drop()


@pytest.mark.parametrize("version", ["2.0.21", "2.1"])
@pytest.mark.parametrize("log_types", [("all",), ()])
def test_a_client_whose_keepalive_is_refused_after_its_connect_never_counts(
    programs, tmp_path, version, log_types
):
    # These versions keep timeouts in a ring whose size follows the limit. A new socket's timeout
    # is for a keepalive of 60 s, so with a limit near that it wraps round and can end at once.
    limit = "max_keepalive 300"
    broker = Mosquitto(programs, tmp_path, limit, version=version, log_types=log_types)
    tail = Tail(broker)
    for refusals in (1, 2):  # The first one leaves a stored session behind.
        client = broker.client("a", clean=False, keepalive=600)
        assert client.return_code == 2
        logged(broker, "ad socket read/write", refusals)
        assert tail.counts() == (0, 0)
        client.drop()
    assert broker.log.read_text().count("New client connected") == 2


@pytest.mark.parametrize("version", VERSIONS)
def test_an_idle_mqtt_3_1_client_is_prestarted_unless_its_session_was_stored(
    programs, tmp_path, version
):
    broker = Mosquitto(programs, tmp_path, version=version)
    tail, first = Tail(broker), broker.client("a", clean=False, level=3).ping()
    assert tail.counts() == (0, 1)
    first.subscribe().disconnect()
    again = broker.client("a", clean=False, level=3).ping()
    assert tail.counts() == (1, 0)
    again.drop()


@pytest.mark.parametrize("version", VERSIONS)
def test_a_client_named_unknown_counts_like_any_other_while_sockets_close(
    programs, tmp_path, version
):
    broker = Mosquitto(programs, tmp_path, version=version)
    tail, witness = Tail(broker), broker.client("witness")

    def bare():
        opened = broker.log.read_text().count("New connection")
        connection = socket.create_connection(("127.0.0.1", broker.port), timeout=60)
        logged(broker, "New connection", opened + 1)
        return connection

    def close(connection):
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)
        connection.close()
        witness.ping()

    early, late = bare(), bare()
    client = broker.client("<unknown>").subscribe()
    close(early)
    close(bare())
    assert tail.counts() == (1, 1)
    client.disconnect()
    assert tail.counts() == (0, 1)
    client = broker.client("<unknown>").subscribe()
    close(late)
    assert tail.counts() == (1, 1)
    slow = bare()
    close(client.socket)
    other = Client(None, "slow", over=slow)
    assert tail.counts() == (0, 2)
    other.drop()
    witness.drop()
