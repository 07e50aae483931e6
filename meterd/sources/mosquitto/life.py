"""Follows the broker itself: its starts, stops and reloads, and whether it can be seen."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from meterd.metering.events import Blind, Seeing
from meterd.sources.mosquitto import lines
from meterd.sources.mosquitto.clients import Clients
from meterd.sources.mosquitto.evidence import Evidence

DIED = "the broker ended without a word in its log"
CONNECTS_HIDDEN = (
    'the broker logs no connects; add "log_type all" and "connection_messages true" '
    "to mosquitto.conf, and restart the broker"
)

_MOST_PORTS = 64


class Life:
    def __init__(self, evidence: Evidence, clients: Clients) -> None:
        self.blind: str | None = None
        self.coming: Evidence | None = None
        """A start that has not worked yet. A second broker may fail beside the first."""
        self._evidence = evidence
        self._clients = clients

    def state(self) -> dict[str, Any]:
        return {"blind": self.blind, "coming": self.coming and asdict(self.coming)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.blind = state["blind"]
        self.coming = state["coming"] and Evidence(**state["coming"])

    def lose_sight(self, at: float, reason: str) -> None:
        """Lasts until `regain_sight`, or until the broker's next line."""
        if reason != self.blind:
            self.blind = reason
            self._clients.roster.events.append(Blind(at, reason))

    def regain_sight(self, at: float) -> None:
        if self._evidence.connects is False:
            self.lose_sight(at, CONNECTS_HIDDEN)
        elif self.blind is not None:
            self.blind = None
            self._clients.roster.events.append(Seeing(at))

    def hide_connects(self, at: float) -> None:
        self.forget(at)
        self._evidence.connects = False
        self.lose_sight(at, CONNECTS_HIDDEN)

    def forget(self, at: float, *, complete: bool = False) -> None:
        """Nobody is connected, or, unless `complete`, nobody is known to be."""
        self._clients.clear(at)
        self._evidence.complete, self._evidence.doubt = complete, ""

    def lose_track(self, reason: str) -> None:
        """Part of the log is lost, and anything may have happened in it."""
        evidence = self._evidence
        self.lose_sight(evidence.alive_at, reason)
        self.forget(evidence.alive_at)
        evidence.running = evidence.modern = self.coming = None

    def wrote(self, at: float) -> None:
        """Any line shows that the broker was alive."""
        if not self.coming and self._evidence.running is not False:
            self._evidence.running, self._evidence.alive_at = True, at
            if self.blind is not None:
                self.regain_sight(at)

    def served(self, at: float) -> None:
        """The line was about a client, so a broker is running."""
        if self.coming and self.coming.running is False:
            self.coming = None
        if self.coming or self._evidence.running is False:
            self._start(at)

    def note_port(self, port: str) -> None:
        ports = (self.coming or self._evidence).ports
        usable = port.isdecimal() and len(port) < 6 and int(port)
        if usable and int(port) not in ports and len(ports) < _MOST_PORTS:
            ports.append(int(port))

    def read(self, at: float, message: str) -> bool:
        """False unless the message is about the broker."""
        evidence = self._evidence
        if step := lines.LIFE.fullmatch(message):
            self._read_step(at, step[3], modern=(int(step[1]), int(step[2])) >= (2, 1))
        elif listener := lines.LISTENER.fullmatch(message):
            self.note_port(listener[1])
        elif self.coming and message.startswith("Config loaded from "):
            self.coming.config_file = message.removeprefix("Config loaded from ")[:-1]
        elif self.coming and message.startswith("Error"):
            self.coming.running = False
        elif message == lines.RELOAD:
            evidence.configured_at, evidence.connects = at, None
            evidence.unsubscribes = self._clients.verbose = False
        else:
            return False
        return True

    def _read_step(self, at: float, step: str, *, modern: bool) -> None:
        if step == "starting":
            self.coming = Evidence(modern=modern, alive_at=at)
        elif step == "running":
            self.coming = self.coming or Evidence(modern=modern)
            self._start(at)
        elif self.coming and at <= self.coming.alive_at + 1:
            self.coming.running = False
        else:
            self.forget(at, complete=True)
            self._evidence.running, self._evidence.alive_at = False, at
            self._evidence.connects = self.coming = None
            self.regain_sight(at)

    def _start(self, at: float) -> None:
        evidence = self._evidence
        if evidence.running and self.blind is None:
            self.lose_sight(evidence.alive_at, DIED)
        vars(evidence).update(vars(self.coming or Evidence()))
        evidence.running, evidence.configured_at, self.coming = True, at, None
        self.forget(at, complete=True)
