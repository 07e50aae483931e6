"""VerneMQ's webhooks, with the payloads of its manual, in each order in which they may arrive."""

import json

import pytest

from meterd.sources.http.vernemq import VernemqHooks
from tests.support.sources import Bench


class Vernemq(Bench):
    def __init__(self, clock, own=None):
        super().__init__(clock)
        self.hooks = VernemqHooks(self.queue, own)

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
