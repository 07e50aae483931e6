"""The dialect `emqx`, on messages shaped as EMQX 5's manual and source have them."""

import json

import pytest
from paho.mqtt.client import topic_matches_sub

from meterd.metering.causes import Cause
from meterd.metering.events import Blind
from meterd.sources.base import new_client_id
from meterd.sources.mqtt_client import Message
from tests.support.sources import Bench, source_settings

NODE = "emqx@10.0.0.1"


class Emqx(Bench):
    """Delivers only what the dialect subscribes to."""

    def __init__(self, clock, *settings, own="ours"):
        super().__init__(clock)
        text = "\n".join(["type: mqtt", "dialect: emqx", "url: mqtt://127.0.0.1", *settings])
        self.settings = source_settings(text).dialect
        self.dialect = self.settings.open(self.queue, own)
        self.settle = self.dialect.settle
        self.dialect.begin()

    def publish(self, what, payload, node=NODE, retained=False):
        topic = f"$SYS/brokers/{node}/{what}"
        if any(topic_matches_sub(pattern, topic) for pattern in self.settings.topics):
            self.dialect.read(Message(0, topic, json.dumps(payload).encode(), retained))
        return self.counts

    def count(self, others, **options):
        self.publish("stats/connections/count", 999, **options)
        return self.publish("stats/live_connections/count", others + 1, **options)

    def event(self, what, client, connected_at=1772668800123, **options):
        payload = {"clientid": client, "username": None, "protocol": "mqtt", "ts": 1772668900000}
        if what.endswith("connected"):
            payload |= {"connected_at": connected_at, "ipaddress": "10.0.0.9", "proto_ver": 5}
        else:
            payload |= {"topic": "t"}
        return self.publish(f"clients/{client}/{what}", payload, **options)


@pytest.fixture
def emqx(clock):
    emqx = Emqx(clock, "grace: never")
    emqx.count(0)
    return emqx


@pytest.mark.parametrize("request_", ["subscribed", "unsubscribed"])
@pytest.mark.parametrize("client", ["pump", "a/disconnected", "é 😀", "+4915112345678", "#"])
def test_a_session_counts_from_its_first_request(emqx, client, request_):
    emqx.event("connected", "a")
    assert emqx.event("connected", client) == (0, 2)
    assert emqx.event(request_, client) == (1, 1)
    assert emqx.event("disconnected", client) == (0, 1)


def test_an_old_disconnect_after_the_new_connect_spares_the_new_session(emqx):
    emqx.event("connected", "dup", 1000)
    emqx.event("subscribed", "dup")
    assert emqx.event("connected", "dup", 2000) == (0, 1)
    assert emqx.event("disconnected", "dup", 1000) == (0, 1)
    assert emqx.event("disconnected", "dup", 2000) == (0, 0)


def test_our_own_subscription_is_no_session(emqx):
    assert emqx.event("subscribed", "ours") == (0, 0)


def test_a_silent_connection_counts_after_the_grace(clock):
    emqx = Emqx(clock, "grace: 15s")
    emqx.count(0)
    emqx.event("connected", "sensor")
    emqx.wait(60)
    emqx.count(1)
    assert emqx.averages() == [45 / 60]
    assert "or after 15s" in emqx.dialect.accuracy.reason


def test_older_sessions_come_from_the_brokers_count_and_nothing_is_billed_before_it(clock):
    emqx = Emqx(clock, "grace: never")
    assert emqx.count(50, retained=True) is None
    emqx.event("connected", "new")
    emqx.wait(40)
    assert emqx.count(4) == (3, 1)
    assert emqx.event("subscribed", "older 1") == (3, 1)
    assert emqx.event("disconnected", "older 2") == (2, 1)
    assert emqx.event("disconnected", "older 2") == (2, 1)
    assert emqx.blind_times() == [(0, 40)]


def test_events_that_never_came_are_made_good_by_the_count(emqx):
    for name in "abc":
        emqx.event("connected", name)
        emqx.event("subscribed", name)
    for others in (1, 1, 5, 5, 5):
        emqx.wait(60)
        emqx.count(others)
    assert emqx.averages() == [3, 3, 1, 1, 1]
    assert emqx.counts == (5, 0)


def test_a_withheld_sys_tree_is_blind_and_not_zero(clock):
    emqx = Emqx(clock)
    emqx.wait(180)
    assert "let meterd's user read $SYS" in emqx.meter.blind.reason
    assert emqx.averages() == []


def test_a_cluster_is_blind_until_a_node_is_chosen(emqx, clock):
    assert emqx.count(7, node="emqx@10.0.0.2") is None
    assert emqx.count(3) is None
    assert "set node" in emqx.meter.blind.reason
    chosen = Emqx(clock, f"node: {NODE}")
    chosen.count(3)
    assert chosen.count(7, node="emqx@10.0.0.2") == (3, 0)


@pytest.mark.parametrize("revealed", [False, True])
@pytest.mark.parametrize("new_one_leaves", [False, True])
def test_older_clients_that_reconnect_are_counted_once(clock, revealed, new_one_leaves):
    emqx = Emqx(clock, "grace: never")
    emqx.count(105)
    for client in map(str, range(100)):
        if revealed:
            emqx.event("subscribed", client)
        emqx.event("connected", client, 2000)
        emqx.event("subscribed", client)
        if new_one_leaves:
            emqx.event("disconnected", client, 2000)
        emqx.event("disconnected", client, 1000)
        emqx.event("disconnected", client, 1000)
    assert emqx.counts == (5 if new_one_leaves else 105, 0)


def test_a_takeover_among_newer_clients_leaves_the_older_ones_alone(clock):
    emqx = Emqx(clock, "grace: never")
    emqx.count(5)
    emqx.event("connected", "dup", 1000)
    emqx.event("connected", "dup", 2000)
    assert emqx.event("disconnected", "dup", 1000) == (5, 1)


def test_counts_that_stop_are_blind_from_the_last_message_and_end_no_grace(clock):
    emqx = Emqx(clock, "grace: 15s")
    for _ in range(3):
        emqx.count(2)
        emqx.wait(10)
    emqx.event("connected", "sensor")
    emqx.wait(300)
    assert emqx.averages() == [2 * 30 / 60]
    assert [event for event in emqx.events if isinstance(event, Blind)][-1].cause == Cause.NO_PROOF


def test_a_broker_with_a_slow_heartbeat_is_not_taken_for_dead(emqx):
    for _ in range(4):
        emqx.wait(240)
        emqx.count(0)
    assert (emqx.blind_times(), len(emqx.averages())) == ([], 16)


def test_two_meters_share_a_fingerprint_only_on_one_node_and_do_not_count_the_newer(clock):
    older, newer, check, stray = (new_client_id() for _ in range(4))
    first, second = Emqx(clock, own=older), Emqx(clock, own=newer)
    first.count(0)
    first.event("connected", newer)
    assert first.event("subscribed", newer) == (0, 1)
    second.count(1)
    assert first.fingerprints[-1] == second.fingerprints[-1]
    for what in ("connected", "disconnected"):
        first.event(what, check)
        second.event(what, check)
        assert first.fingerprints[-1] == second.fingerprints[-1]

    # This one meters another node, but its URL leads to ours.
    other = Emqx(clock, own=stray)
    first.event("connected", stray)
    other.count(0, node="emqx@10.0.0.2")
    assert other.fingerprints
    assert not set(other.fingerprints) & set(first.fingerprints)


def test_meters_that_both_connect_before_either_subscribes_share_a_fingerprint(clock):
    ids = new_client_id(), new_client_id()
    first, second = (Emqx(clock, own=own) for own in ids)
    first.event("subscribed", ids[0])
    for meter in (first, second):
        meter.event("subscribed", ids[1])
        meter.count(1)
    # Each one's probes.
    first.event("unsubscribed", ids[1])
    second.event("unsubscribed", ids[0])
    assert first.fingerprints[-1] == second.fingerprints[-1]


def test_only_a_few_clients_go_uncounted_by_posing_as_meters(emqx):
    for client in [new_client_id() for _ in range(30)]:
        emqx.event("connected", client)
        emqx.event("subscribed", client)
    assert emqx.counts == (26, 4)
