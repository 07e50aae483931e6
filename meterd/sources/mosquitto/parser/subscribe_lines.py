"""Tells the *subscribe lines* in a log file from the broker's own messages.

The log types `subscribe` and `unsubscribe` write `ID QOS FILTER` and `ID FILTER`, so a client can
make such a line look like any other message. Debug lines announce each subscribe line, which
settles the matter. Without them, a subscribe line is recognised by the connected id with which it
begins.
"""

from collections.abc import Mapping
from typing import Any

from meterd.sources.mosquitto.parser import patterns
from meterd.sources.mosquitto.parser.broker_state import BrokerState
from meterd.sources.mosquitto.parser.clients import ClientTracker
from meterd.sources.mosquitto.parser.patterns import MAX_ID_BYTES

IMITATED = "a client's id imitates the broker's own lines; only \"log_type all\" tells them apart"
_OWN_ENDING = "a client's request reads like its own disconnect"

_COMPARED_BYTES = 800


class SubscribeLines:
    """Recognises subscribe lines, and credits each as a request by its client."""

    def __init__(self, broker: BrokerState, clients: ClientTracker) -> None:
        self.expected: tuple[str, ...] = ()
        """How an announced subscribe line may begin."""
        self._broker = broker
        self._clients = clients
        self._requester: str | None = None
        self._subscribes = False

    def state(self) -> dict[str, Any]:
        return {"expected": self.expected, "asker": self._requester, "subscribes": self._subscribes}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.expected = tuple(state["expected"])
        self._requester, self._subscribes = state["asker"], state["subscribes"]

    def begin(self, client: str, *, subscribes: bool) -> None:
        """The broker begins to log a SUBSCRIBE or an UNSUBSCRIBE."""
        self._requester, self._subscribes, self.expected = client, subscribes, ()

    def end(self) -> None:
        self._requester, self.expected = None, ()

    def announce(self, topic_filter: str) -> None:
        if (client := self._requester) is None:
            return
        if not self._subscribes:
            self.expected = (f"{client} {topic_filter}"[:_COMPARED_BYTES],)
        elif len(client) < MAX_ID_BYTES:
            self.expected = (client + " 0 ", client + " 1 ", client + " 2 ")
        else:
            self.expected = (client[:MAX_ID_BYTES],)

    def read_announced(self, message: str) -> None:
        """The announced line came. The broker's next line may read the same, and is its own."""
        self.expected = ()
        # A filter that is refused has no subscribe line, so this may be the client's disconnect.
        ending = message.startswith(patterns.ENDINGS) and patterns.parse_ending(message)
        if ending and self._requester and ending[0].startswith(self._requester[:MAX_ID_BYTES]):
            self._broker.doubt = _OWN_ENDING

    def read_unannounced(self, at: float, message: str) -> bool:
        """Whether the message is a subscribe line, in which case it is credited to its client."""
        subscribers = patterns.possible_ids(message, patterns.BEFORE_FILTER)
        if not (subscribers or self._broker.unsubscribes):
            return False
        imitates = message.startswith(patterns.MEANINGFUL)
        if imitates and self._ends_a_longer_id(message):
            self._broker.doubt = IMITATED
            return False
        if self._clients.requested(at, subscribers):
            self._broker.subscribes = True
        elif not (imitates and self._broker.unsubscribes and self.read_unsubscribe(at, message)):
            return False
        if imitates and self._would_change_the_count(message):
            self._broker.doubt = IMITATED
        return True

    def read_unsubscribe(self, at: float, message: str) -> bool:
        if not self._clients.requested(at, patterns.possible_ids(message, patterns.BEFORE_WORD)):
            return False
        self._broker.unsubscribes = True
        return True

    def _ends_a_longer_id(self, message: str) -> bool:
        """Whether it is both a subscribe by `Client x` and the disconnect of a connected `x 0 y`.

        It is then taken for the disconnect, which bills less, and can affect only such an id.
        """
        find = self._clients.table.find
        if not (ending := patterns.parse_ending(message)):
            return False
        names = [name for name in (ending[0], ending[0].rpartition(" [")[0]) if find(name)]
        subscribers = patterns.possible_ids(message, patterns.BEFORE_FILTER)
        return any(map(patterns.BEFORE_FILTER.search, names)) and any(map(find, subscribers))

    def _would_change_the_count(self, message: str) -> bool:
        if not (ending := patterns.parse_ending(message)):
            return bool(patterns.parse_connect(message) or patterns.LIFECYCLE.fullmatch(message))
        find = self._clients.table.find
        return find(ending[0]) is not None or find(ending[0].rpartition(" [")[0]) is not None
