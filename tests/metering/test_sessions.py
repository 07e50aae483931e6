"""Who counts, and who is only connected."""

import pytest

from meterd.metering.events import Cleared, Connected, Disconnected, Requested, Unnamed
from meterd.metering.sessions import Sessions


@pytest.mark.parametrize(
    ("events", "active", "prestarted", "count"),
    [
        ([], "ab", "p", 12),
        ([Connected(0, "q")], "ab", "pq", 12),
        ([Requested(0, "p"), Requested(0, "p"), Requested(0, "a")], "abp", "", 13),
        ([Requested(0, "stranger"), Disconnected(0, "stranger")], "ab", "p", 12),
        ([Connected(0, "a")], "b", "ap", 11),
        ([Connected(0, "a", active=True)], "ab", "p", 12),
        ([Disconnected(0, "p")], "ab", "", 12),
        ([Disconnected(0, "a")], "b", "p", 11),
        ([Unnamed(0, -1)], "ab", "p", 2),
        ([Cleared(0)], "", "", 0),
    ],
)
def test_a_session_counts_from_its_first_request_until_it_ends_or_is_replaced(
    events, active, prestarted, count
):
    sessions = Sessions(active="ab", prestarted="p", unnamed=10)
    for event in events:
        sessions.apply(event)
    assert (sessions.active, sessions.prestarted) == (count, len(prestarted))
    assert sorted(sessions.names(active=True)) == list(active)
    assert sorted(sessions.names(active=False)) == list(prestarted)
