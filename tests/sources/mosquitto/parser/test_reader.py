import pytest

from meterd.metering.events import Blind, Cleared, Requested, Seeing
from meterd.metering.sessions import Sessions
from meterd.sources.base import new_client_id
from meterd.sources.mosquitto.parser.reader import LogReader
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import VERSIONS, ParsedLog, Wording, as_log

OLD, NEW = VERSIONS
each_version = pytest.mark.parametrize("version", VERSIONS)


def started(version=OLD, *args, **options):
    broker, log = Wording(version, *args), ParsedLog(**options)
    log.read(broker.start())
    return broker, log


@each_version
@pytest.mark.parametrize("request_", [Wording.subscribe, Wording.unsubscribe, Wording.publish])
def test_a_session_counts_from_its_first_request_and_a_ping_is_none(version, request_):
    broker, log = started(version)
    assert log.read(broker.connect("a"), broker.ping("a")) == (0, 1)
    assert log.read(request_(broker, "a"), at=MARCH_5 + 7) == (1, 0)
    assert log.events[-1] == Requested(MARCH_5 + 7, "a")


@pytest.mark.parametrize("client", ["new", "old (x)", "old (d0, q0, r0, m0, 'x", "L" * 1200])
@pytest.mark.parametrize("restart", [True, False])
def test_one_first_publish_is_found_in_a_flood_of_others(client, restart):
    broker, log = started()
    log.read(broker.join("old"), broker.connect(client))
    flood = (broker.publish("old") + broker.deliver("old") + broker.ping(client)) * 50
    if restart:
        log.restart()
    assert log.read(flood) == (1, 1)
    log.scan(as_log(flood) + as_log(flood + broker.publish(client) + flood, MARCH_5 + 1))
    assert log.events[-1] == Requested(MARCH_5 + 1, client[:700])


@pytest.mark.parametrize("verb", ["Denied", "Dropped too large"])
def test_a_refused_publish_is_a_request(verb):
    broker, log = started()
    refusal = f"{verb} PUBLISH from a (d0, q1, r0, m3, 'x', ... (4 bytes))"
    assert log.read(broker.connect("a"), [refusal]) == (1, 0)


@pytest.mark.parametrize(
    "ending",
    [
        "Client a b disconnected.",
        "Client a b closed its connection.",
        "Client a b has exceeded timeout, disconnecting.",
        "Client a b disconnected due to malformed packet.",
        "Client a b disconnected due to QoS too high or retain not supported.",
        "Client a b disconnected: Connection timed out.",
        "Client a b disconnected, not authorised.",
        "Client a b been disconnected by administrative action.",
        "Bad socket read/write on client a b: Invalid function arguments provided.",
        "Bad socket read/write on client a b, disconnecting.",
    ],
)
def test_every_ending_of_2_0_ends_one_session_once(ending):
    broker, log = started()
    assert log.read(broker.join("a b"), broker.join("a")) == (2, 0)
    assert log.read([ending]) == (1, 0)
    assert log.read([ending]) == (1, 0)


@pytest.mark.parametrize("address", ["10.0.0.9:5000", "fe80::1:5000", "/run/my broker.sock:0"])
@pytest.mark.parametrize(
    "how",
    [
        ".",
        ": exceeded timeout.",
        ": administrative action.",
        ": not authorised.",
        ": bad socket read/write: Invalid input",
        ": used disallowed feature (QoS too high, retain not supported, or bad AUTH method).",
    ],
)
def test_every_ending_of_2_1_ends_its_session(address, how):
    broker, log = started(NEW)
    connect = [f"New bridge connected from {address} as a [b] (p5, c1, k60, u'me')."]
    assert log.read(connect, broker.subscribe("a [b]")) == (1, 0)
    assert log.read([f"Client a [b] [{address}] disconnected{how}"]) == (0, 0)


@each_version
def test_a_takeover_begins_a_new_prestarted_session(version):
    broker, log = started(version)
    assert log.read(broker.join("a"), broker.connect("a")) == (0, 1)
    assert log.read(broker.leave("a")) == (0, 0)


def test_the_late_ending_of_a_replaced_websocket_spares_the_new_session():
    broker, log = started()
    log.read(broker.connect("a", websocket=True), broker.join("a"))
    log.restart()
    assert log.read(["Client a closed its connection."]) == (1, 0)
    assert log.read(broker.leave("a")) == (0, 0)


@each_version
@pytest.mark.parametrize("types", [("debug",), ("subscribe",)])
def test_a_failed_login_spares_the_client_whose_id_it_gave(version, types):
    broker, log = started(version, types)
    assert log.read(broker.join("a"), broker.refuse("a")) == (1, 0)


@pytest.mark.parametrize(
    ("version", "ending"),
    [
        (OLD, "Client a disconnected, not authorised."),
        (NEW, "Client a [/run/s:0] disconnected: not authorised."),
    ],
)
def test_a_failed_login_is_known_even_when_its_address_tells_nothing(version, ending):
    _, log = started(version)
    opened = "New connection from /run/s:0 on port 0."
    log.read([opened, "New client connected from /run/s:0 as a (p5, c1, k60).", "a 0 t"])
    assert log.read([opened, ending]) == (1, 0)


@each_version
def test_only_a_stored_session_counts_from_its_connect(version):
    broker, log = started(version)
    assert log.read(broker.connect("new", clean=False)) == (0, 1)
    assert log.read(broker.connect("old", clean=False, resumed=True)) == (1, 1)


def test_without_debug_2_1_still_shows_which_sessions_resume():
    broker, log = started(NEW, ())
    assert log.read(broker.connect("new", clean=False)) == (0, 1)
    assert log.read(broker.connect("old", clean=False, resumed=True)) == (1, 1)


@each_version
def test_an_mqtt_3_1_client_counts_from_its_connect_only_if_its_session_was_stored(version):
    broker, log = started(version)
    assert log.read(broker.connect("a", clean=False, level=3)) == (0, 1)
    log.read(broker.leave("a"))
    log.restart()
    assert log.read(broker.connect("a", clean=False, resumed=True, level=3)) == (1, 0)
    log.read(broker.connect("a", level=3))
    assert log.read(broker.connect("a", clean=False, level=3)) == (0, 1)
    log.read(broker.leave("a"), ["Expiring client a due to timeout."])
    assert log.read(broker.connect("a", clean=False, level=3)) == (0, 1)


@pytest.mark.parametrize("saved", [True, False])
def test_a_stored_session_outlives_a_restart_only_if_the_broker_saved_it(saved):
    broker, log = started()
    log.read(broker.connect("a", clean=False, level=3), broker.stop())
    log.read(["Saving in-memory database to x."] * saved, broker.start())
    assert log.read(broker.connect("a", clean=False, level=3)) == (saved, not saved)


def test_an_mqtt_3_1_session_that_was_stored_unseen_counts_once_it_is_sent_a_message():
    broker, log = started()
    log.read(broker.join("b"), broker.connect("a", clean=False, level=3))
    flood = (broker.publish("b") + broker.deliver("b")) * 20
    assert log.read(flood, broker.deliver("a"), flood) == (2, 0)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_the_brokers_own_bridge_is_no_session(from_the_start):
    broker, log = Wording(NEW), ParsedLog()
    log.read(broker.start() if from_the_start else [], broker.join("a"))
    assert log.read(broker.publish("local.host.up"), broker.deliver("local.host.up")) == (1, 0)
    assert log.read(["Client local.host.up [10.0.0.2:1883] disconnected."]) == (1, 0)


def test_a_reload_does_not_make_an_idle_client_count():
    broker, log = started(grace=10)
    log.read(broker.connect("idle"), ["Reloading config."])
    assert log.read(broker.bare(1), at=MARCH_5 + 30) == (0, 1)


def test_the_connections_of_a_few_other_meters_do_not_count():
    broker, log = started()
    ids = [new_client_id() for _ in range(6)]
    assert log.read(*map(broker.join, ids[:5])) == (1, 4)
    log.restart()
    assert log.read(broker.publish(ids[1]), broker.leave(ids[0]), broker.join(ids[5])) == (1, 4)


def test_only_our_exact_id_is_left_out():
    broker, log = started(own={"meterd-01"})
    assert log.read(broker.join("meterd-01"), broker.join("meterd-02")) == (1, 0)


@each_version
def test_clients_older_than_the_log_are_found_by_what_they_do(version):
    broker, log = Wording(version), ParsedLog()
    for client in "abc":
        broker.connect(client)
    steps = broker.ping("c"), broker.publish("a"), broker.deliver("b"), broker.ping("d")
    assert log.read(*steps) == (2, 2)
    assert log.read(broker.refuse("a")) == (2, 2)
    assert log.read(broker.leave("a"), broker.leave("b"), broker.leave("c")) == (0, 1)
    assert not log.reader.broker.complete


def test_a_start_without_a_stop_is_blind_from_the_last_line():
    broker, log = started()
    log.read(broker.join("a"), at=MARCH_5 + 5)
    assert log.read(broker.start(), at=MARCH_5 + 90) == (0, 0)
    assert [(type(event), event.at - MARCH_5) for event in log.events[-3:]] == [
        (Blind, 5),
        (Cleared, 90),
        (Seeing, 90),
    ]


def test_a_second_broker_that_fails_to_start_changes_nothing():
    broker, log = started()
    log.read(broker.join("a"))
    failure = [broker.start()[0], "Error: Address already in use", *broker.stop()]
    assert log.read(failure, broker.join("b")) == (2, 0)
    assert log.read(failure) == (2, 0)
    assert log.read(broker.stop(), at=MARCH_5 + 60) == (0, 0)
    assert not any(isinstance(event, Blind) for event in log.events)


def test_where_requests_are_hidden_a_connection_counts_after_its_grace():
    broker, log = started(OLD, (), grace=10)
    log.read(broker.connect("stays"), broker.connect("goes"))
    assert log.read(broker.leave("goes"), at=MARCH_5 + 9) == (0, 1)
    log.restart()
    assert log.read(broker.connect("late"), at=MARCH_5 + 30) == (1, 1)
    assert Requested(MARCH_5 + 10, "stays") in log.events
    assert log.reader.broker.debug is False


def test_with_the_plugin_an_idle_connection_never_counts():
    broker, log = started(NEW, (), grace=10)
    log.read(["meterd:\tlogging each first request"], broker.connect("a"), broker.connect("b"))
    assert log.read(["meterd:\tfirst request from b"], at=MARCH_5 + 60) == (1, 1)


def test_debug_that_a_reload_switched_off_is_noticed():
    broker, log = started(grace=10)
    log.read(broker.join("a"), ["Reloading config."])
    broker.types = ()
    log.read(broker.connect("b"))
    assert log.read(["Saving in-memory database to x."], at=MARCH_5 + 60) == (2, 0)
    assert log.reader.broker.debug is False


def test_a_log_with_requests_but_no_connects_is_blind_and_not_counted_for_ever():
    broker, log = Wording(), ParsedLog()
    for client in "abc":
        log.read(broker.join(client)[3:])
    assert log.sessions.active == 0
    assert "logs no connects" in log.reader.lifecycle.blind


def test_the_log_topics_name_their_type_so_that_nothing_is_imitated():
    broker, reader, sessions = Wording(OLD, ()), LogReader(), Sessions()
    for message in broker.connect("victim") + broker.connect("Client victim"):
        reader.read_topic(MARCH_5, "$SYS/broker/log/N", message)
    reader.read_topic(MARCH_5, "$SYS/broker/log/M/subscribe", "victim 0 t")
    reader.read_topic(MARCH_5, "$SYS/broker/log/M/unsubscribe", "Client victim disconnected.")
    for event in reader.take_events():
        sessions.apply(event)
    assert sessions.active == 2
