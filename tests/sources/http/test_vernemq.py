"""VerneMQ's webhooks, with the payloads of its manual, in each order in which they may arrive."""

import itertools
import json

import pytest

from meterd.sources.base import new_client_id
from meterd.sources.http.vernemq import VernemqHooks
from tests.support.sources import Bench


class Vernemq(Bench):
    def __init__(self, clock, own=None):
        super().__init__(clock)
        self.hooks = VernemqHooks(self.queue, own)
        self.settle = self.hooks.settle

    def post(self, hooks, client="pump", mountpoint=""):
        for hook in hooks.split():
            body = {"client_id": client, "mountpoint": mountpoint, "username": None}
            self.hooks.take(f"on_{hook}", json.dumps(body).encode())
        return self.counts


@pytest.fixture
def vernemq(clock):
    return Vernemq(clock)


@pytest.mark.parametrize("version", ["", "_m5"])
@pytest.mark.parametrize("request_", ["subscribe", "unsubscribe", "publish"])
@pytest.mark.parametrize("ending", ["client_gone", "client_offline"])
def test_a_session_counts_from_its_first_request(vernemq, version, request_, ending):
    assert vernemq.post(f"register{version} client_wakeup deliver{version}") == (0, 1)
    assert vernemq.post(request_ + version) == (1, 0)
    assert vernemq.post(ending) == (0, 0)


@pytest.mark.parametrize(
    ("greeting", "takeover"),
    [
        ("register client_wakeup", "register client_gone client_wakeup"),
        ("register client_wakeup", "client_gone register client_wakeup"),
        ("register client_wakeup", "client_offline client_wakeup register"),
        ("register", "register client_gone"),
        ("register", "client_gone register"),
    ],
)
def test_a_takeover_leaves_one_prestarted_session(vernemq, greeting, takeover):
    assert vernemq.post(f"{greeting} subscribe") == (1, 0)
    assert vernemq.post(takeover) == (0, 1)
    assert vernemq.post("client_gone") == (0, 0)


def test_a_wakeup_that_comes_after_the_first_request_does_not_undo_it(vernemq):
    vernemq.post("register client_wakeup", "another")
    assert vernemq.post("register publish client_wakeup") == (1, 1)


def test_one_id_on_two_mountpoints_is_two_sessions(vernemq):
    vernemq.post("register publish", mountpoint="plant")
    assert vernemq.post("register publish") == (2, 0)


def test_an_older_client_counts_from_its_next_request_but_a_late_will_revives_none(vernemq):
    assert vernemq.post("publish") == (1, 0)
    assert vernemq.post("client_offline publish") == (0, 0)


def test_clients_that_are_back_before_our_own_connection_are_kept(clock):
    vernemq = Vernemq(clock, own="ours")
    vernemq.post("register subscribe", "ours")
    vernemq.hooks.broker_is_up()
    assert vernemq.post("register publish", "lost in the crash") == (1, 0)
    vernemq.hooks.broker_is_down("the connection was lost")
    assert vernemq.post("register publish", "quick") is None
    vernemq.hooks.broker_is_down("connection refused")
    vernemq.hooks.broker_is_up()
    assert vernemq.counts == (1, 0)


def orders(*processes):
    """Every order of the hooks in which each of the broker's processes keeps its own."""
    hooks = [hook for process in processes for hook in process.split()]
    return [
        " ".join(order)
        for order in itertools.permutations(hooks)
        if all([h for h in order if h in p.split()] == p.split() for p in processes)
    ]


@pytest.mark.parametrize("greeting", ["client_wakeup register", "client_wakeup register subscribe"])
@pytest.mark.parametrize(
    "takeover",
    [
        # A stored session: its queue lets the new connection go on before it calls its own hooks.
        *orders("client_offline client_wakeup", "register subscribe"),
        # A clean one: the old queue says farewell while a new queue starts.
        *orders("client_gone", "client_wakeup register subscribe"),
    ],
)
def test_a_request_that_overtakes_the_old_farewell_still_counts(vernemq, greeting, takeover):
    vernemq.post(greeting)
    vernemq.wait(60)
    assert vernemq.post(takeover) == (1, 0)
    assert vernemq.post("client_gone") == (0, 0)


@pytest.mark.parametrize("takeover", orders("client_offline client_wakeup", "register subscribe"))
def test_a_client_that_takes_over_from_one_older_than_meterd_counts(vernemq, takeover):
    assert vernemq.post(takeover) == (1, 0)
    assert vernemq.post("client_offline") == (0, 0)


def test_the_old_connections_will_is_no_request_of_the_new_one(vernemq):
    vernemq.post("client_wakeup register subscribe")
    assert vernemq.post("client_wakeup publish client_gone register") == (0, 1)


def test_a_delayed_will_revives_nobody_even_if_its_client_left_before_meterd_started(vernemq):
    assert vernemq.post("publish_m5", "left before") == (0, 0)
    assert vernemq.post("register_m5 publish_m5 client_offline publish_m5", "left later") == (0, 0)
    assert vernemq.post("register_m5 client_offline publish_m5", "left later") == (0, 0)
    assert vernemq.post("publish_m5 publish_m5", "still here") == (1, 0)


def test_hooks_that_fall_silent_are_blind_from_the_last_post(clock):
    vernemq = Vernemq(clock, own="ours")
    vernemq.post("register subscribe", "ours")
    vernemq.hooks.broker_is_up()
    vernemq.post("register publish")
    for _ in range(2):
        vernemq.wait(12)
        vernemq.post("subscribe", "ours")
    vernemq.wait(96)
    assert vernemq.averages() == [24 / 60]
    assert vernemq.post("subscribe", "ours") == (0, 0)
    assert vernemq.blind_times() == [(24, 120)]


def test_meters_to_which_one_broker_posts_share_a_fingerprint(clock):
    ids = [new_client_id() for _ in range(3)]
    first, second, elsewhere = meters = [Vernemq(clock, own) for own in ids]
    for meter, clients in zip(meters, (ids[:2], ids[1::-1], ids[2:]), strict=True):
        meter.hooks.broker_is_up()
        for client in clients:
            meter.post("subscribe", client)
    assert first.counts == second.counts == (0, 1)
    assert first.fingerprints[-1] == second.fingerprints[-1] != elsewhere.fingerprints[-1]
