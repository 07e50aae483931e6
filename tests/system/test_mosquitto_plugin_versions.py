"""What the plugin sees and misses in each version of Mosquitto, as its manual page says."""

import itertools
import re
import signal
import socket
import struct
import time

import pytest

from meterd.metering.sessions import Sessions
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.plugin import LOG_TYPES, build_plugin
from meterd.sources.mosquitto.settings import LogSettings
from tests.support.mosquitto import VERSIONS, Client, Mosquitto
from tests.support.mosquitto_clients import packet
from tests.support.programs import free_port, wait_until

pytestmark = pytest.mark.parametrize("version", VERSIONS)
HEARTBEAT = r"(\d+): meterd:\theartbeat (\d+), every 1 s, logging each first \w+, ([0-9a-f]{16})\n"


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    path = tmp_path_factory.mktemp("plugin") / "meterd_mosquitto.so"
    build_plugin(path)
    return f"plugin {path}"


@pytest.fixture
def start(programs, tmp_path, plugin, version):
    def start(*settings):
        return Mosquitto(
            programs, tmp_path, plugin, *settings, log_types=LOG_TYPES, version=version
        )

    return start


class OtherClient(Client):
    """A client of MQTT 3.1 or 5 that only connects, and can subscribe."""

    def __init__(self, broker, name, level, *, clean=False, expiry=0, will_delay=0):
        self.socket = socket.create_connection(("127.0.0.1", broker.port), timeout=60)
        self._properties = b"\0" if level == 5 else b""
        flags = struct.pack("!BBH", level, clean << 1 | bool(will_delay) << 2, 600)
        expires = struct.pack("!BBI", 5, 0x11, expiry) if level == 5 else b""
        will = (struct.pack("!BBI", 5, 0x18, will_delay), "will", "gone") if will_delay else ()
        protocol = "MQIsdp" if level == 3 else "MQTT"
        self.socket.sendall(packet(0x10, protocol, flags, expires, name, *will))
        assert self._expect(0x20)[1] == 0

    def subscribe(self, topic="t"):
        self.socket.sendall(packet(0x82, b"\0\1", self._properties, topic, b"\0"))
        self._expect(0x90)
        return self


def counts(broker):
    """(active, prestarted) by the whole log. The broker has logged all that it has answered."""
    broker.client("last").ping().disconnect()
    file, sessions = LogFile(LogSettings(broker.log), own={"last"}), Sessions()
    while file.read_block(time.time()):
        pass
    file.tail.close()
    file.reader.pass_time(time.time() + 20)
    for event in file.reader.take_events():
        sessions.apply(event)
    return sessions.active, sessions.prestarted


def test_a_persistent_client_counts_from_its_connect_only_if_a_session_was_stored(start):
    broker = start()
    kinds = {"3.1": (3, 0), "3.1.1": (4, 0), "5": (5, 600)}

    def connect_each(**options):
        return [
            OtherClient(broker, name, level, expiry=expiry, **options)
            for name, (level, expiry) in kinds.items()
        ]

    for options, expected in [({}, (0, 3)), ({}, (3, 0)), ({"clean": True}, (0, 3))]:
        clients = connect_each(**options)
        assert counts(broker) == expected
        for client in clients:
            client.subscribe().disconnect()
    # A clean start ends a session of MQTT 3, but one of MQTT 5 lasts until its expiry.
    clients = connect_each()
    assert counts(broker) == (1, 2)


def test_a_stored_session_of_mqtt_5_without_subscriptions_is_seen_only_on_2_1(start, version):
    broker = start()
    OtherClient(broker, "a", 5, expiry=600).disconnect()
    again = OtherClient(broker, "a", 5, expiry=600)
    assert counts(broker) == ((1, 0) if version == "2.1" else (0, 1))
    again.drop()


def test_a_session_that_was_not_kept_is_not_resumed(start):
    broker = start()
    for _ in range(3):
        OtherClient(broker, "no expiry", 5).subscribe().disconnect()
        broker.client("clean").subscribe().disconnect()
    clients = [OtherClient(broker, "no expiry", 5), broker.client("clean", clean=False)]
    assert counts(broker) == (0, len(clients))


def test_a_session_from_the_brokers_disk_is_resumed(start, tmp_path):
    broker = start("persistence true", f"persistence_location {tmp_path}/")
    broker.client("idle", clean=False).disconnect()
    broker.client("subscribed", clean=False).subscribe().disconnect()
    assert broker.program.stop() == 0
    broker.start()
    clients = [broker.client(name, clean=False) for name in ("idle", "subscribed", "new")]
    assert [client.session_present for client in clients] == [1, 1, 0]
    assert counts(broker) == (2, 1)


@pytest.mark.parametrize(
    ("level", "first", "subscribes", "counted_on"),
    [
        (4, {}, False, VERSIONS),
        (4, {"clean": True}, True, ()),
        (5, {}, True, ()),
        (5, {"expiry": 600}, True, ("2.1",)),
        (5, {"expiry": 600}, False, ()),
    ],
)
def test_a_takeover_counts_only_where_the_session_is_known_to_be_resumed(
    start, version, level, first, subscribes, counted_on
):
    broker = start()
    old = OtherClient(broker, "a", level, **first)
    if subscribes:
        old.subscribe()
    new = OtherClient(broker, "a", level, expiry=600)
    assert counts(broker) == ((1, 0) if version in counted_on else (0, 1))
    new.drop()


@pytest.mark.parametrize("subscribes", [True, False])
def test_a_session_that_only_waits_for_its_will_is_not_resumed(start, subscribes):
    broker = start()
    first = OtherClient(broker, "a", 5, will_delay=600)
    (first.subscribe() if subscribes else first).drop()
    wait_until(lambda: "Client a " in broker.log.read_text(), "the drop")
    again = OtherClient(broker, "a", 5)
    assert counts(broker) == (0, 1)
    again.drop()


@pytest.mark.parametrize(
    ("request_", "counted_on"),
    [
        (lambda client: client.publish("open"), VERSIONS),
        (lambda client: client.subscribe("open"), VERSIONS),
        (lambda client: client.unsubscribe("open"), ("2.1",)),
        (lambda client: client.publish("shut"), ()),
        (lambda client: client.publish("$CONTROL/x"), ()),
    ],
    ids=["publish", "subscribe", "unsubscribe", "refused", "control"],
)
def test_which_requests_it_sees(start, tmp_path, version, request_, counted_on):
    (tmp_path / "acl").write_text("topic open\ntopic $CONTROL/x\n")
    broker = start(f"acl_file {tmp_path / 'acl'}")
    client = request_(broker.client("a"))
    assert counts(broker) == ((1, 0) if version in counted_on else (0, 1))
    client.drop()


def test_heartbeats_are_numbered_come_from_an_idle_broker_and_stop_while_it_is_frozen(start):
    broker = start("plugin_opt_heartbeat 1")

    def beats(count):
        found = re.findall(HEARTBEAT, broker.log.read_text())
        return found if len(found) >= count else None

    before = len(wait_until(lambda: beats(2), "two heartbeats"))
    broker.program.send(signal.SIGSTOP)
    time.sleep(3)
    broker.program.send(signal.SIGCONT)
    times, numbers, values = zip(*wait_until(lambda: beats(before + 3), "more"), strict=True)
    assert list(map(int, numbers)) == list(range(1, len(numbers) + 1))
    assert len(set(values)) == len(values)
    assert max(int(later) - int(earlier) for earlier, later in itertools.pairwise(times)) >= 3


def test_a_client_is_logged_again_after_a_while_and_a_wrong_option_stops_nothing(start):
    broker = start("plugin_opt_repeat 1", "plugin_opt_heartbeat soon")
    client = broker.client("a")
    wait_until(lambda: client.publish() and broker.log.read_text().count(" from a\n") > 1, "again")
    assert 'ignores "plugin_opt_heartbeat soon"' in broker.log.read_text()
    assert "every 30 s" in broker.log.read_text()


def test_listeners_that_each_load_it_count_together(programs, tmp_path, plugin, version):
    ports = free_port(), free_port()
    listeners = "".join(
        f"listener {port} 127.0.0.1\nallow_anonymous true\n{plugin}\n" for port in ports
    )
    broker = Mosquitto(programs, tmp_path, log_types=LOG_TYPES, version=version)
    broker.program.stop()
    broker.conf.write_text(f"per_listener_settings true\n{broker.conf.read_text()}{listeners}")
    broker.start()
    broker.program.wait_for_port(ports[1])
    Client(ports[0], "moves", clean=False).disconnect()
    clients = [Client(port, f"on {port}").publish() for port in ports]
    clients.append(Client(ports[1], "moves", clean=False))
    assert counts(broker) == (3, 0)
    assert broker.log.read_text().count("heartbeat") <= 1
    assert broker.program.stop() == 0
