"""Tells the *echoes* in a log file from the broker's own words.

The log types `subscribe` and `unsubscribe` write `ID QOS FILTER` and `ID FILTER`, so a client can
make them look like any other message. Debug lines announce each echo, which settles the matter.
Without them, an echo is known by the connected id with which it begins.
"""

from collections.abc import Mapping
from typing import Any

from meterd.sources.mosquitto import lines
from meterd.sources.mosquitto.clients import Clients
from meterd.sources.mosquitto.evidence import Evidence
from meterd.sources.mosquitto.roster import LONG

IMITATED = "a client's id imitates the broker's own lines, which only \"log_type all\" sees through"
_OWN_ENDING = "a client's request reads like its own disconnect"

_COMPARED = 800


class Echoes:
    def __init__(self, evidence: Evidence, clients: Clients) -> None:
        self.expected: tuple[str, ...] = ()
        """How an announced echo may begin."""
        self._evidence = evidence
        self._clients = clients
        self._asker: str | None = None
        self._subscribes = False

    def state(self) -> dict[str, Any]:
        return {"expected": self.expected, "asker": self._asker, "subscribes": self._subscribes}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.expected = tuple(state["expected"])
        self._asker, self._subscribes = state["asker"], state["subscribes"]

    def begin(self, client: str, *, subscribes: bool) -> None:
        """The broker begins to log a SUBSCRIBE or an UNSUBSCRIBE."""
        self._asker, self._subscribes, self.expected = client, subscribes, ()

    def end(self) -> None:
        self._asker, self.expected = None, ()

    def announce(self, topic_filter: str) -> None:
        if (client := self._asker) is None:
            return
        if not self._subscribes:
            self.expected = (f"{client} {topic_filter}"[:_COMPARED],)
        elif len(client) < LONG:
            self.expected = (client + " 0 ", client + " 1 ", client + " 2 ")
        else:
            self.expected = (client[:LONG],)

    def heard(self, message: str) -> None:
        """The announced echo came. The broker's next line may read the same, and is its own."""
        self.expected = ()
        # A filter that is refused has no echo, so this could be the end of the one who asked.
        ending = message.startswith(lines.ENDINGS) and lines.parse_ending(message)
        if ending and self._asker and ending[0].startswith(self._asker[:LONG]):
            self._evidence.doubt = _OWN_ENDING

    def read_unannounced(self, at: float, message: str) -> bool:
        """Whether the message is an echo, in which case it is credited to its client."""
        subscribers = lines.readings(message, lines.BEFORE_FILTER)
        if not (subscribers or self._evidence.unsubscribes):
            return False
        imitates = message.startswith(lines.MEANINGFUL)
        if self._clients.requested(at, subscribers):
            self._evidence.subscribes = True
        elif not (imitates and self._evidence.unsubscribes and self.read_unsubscribe(at, message)):
            return False
        if imitates and self._would_change_the_count(message):
            self._evidence.doubt = IMITATED
        return True

    def read_unsubscribe(self, at: float, message: str) -> bool:
        if not self._clients.requested(at, lines.readings(message, lines.BEFORE_WORD)):
            return False
        self._evidence.unsubscribes = True
        return True

    def _would_change_the_count(self, message: str) -> bool:
        if not (ending := lines.parse_ending(message)):
            return bool(lines.parse_connect(message) or lines.LIFE.fullmatch(message))
        find = self._clients.roster.find
        return find(ending[0]) is not None or find(ending[0].rpartition(" [")[0]) is not None
