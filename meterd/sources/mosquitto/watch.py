"""Watches the broker's listener from outside the log, and probes it when the log is quiet.

There are two ways to reach it. A listener on this machine is found in the kernel's tables, and is
probed only for as long as it is the very socket that the logged run of the broker opened. Any other
is reached at the address in `probe` or `broker`.

Either way can wrongly report a broker as gone, as when it is in a container or behind a firewall.
So a way is given up if the log goes on growing while it says so, or if its probes are never logged.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from meterd.base.clock import Clock
from meterd.sources.mosquitto.diagnostics import AccuracyWarning, not_probed
from meterd.sources.mosquitto.listeners import Listener, find_listener, is_open, list_listeners
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.probe import Attempt, make_probe
from meterd.sources.mosquitto.settings import LogSettings

_MAX_FRUITLESS_PROBES = 2

_SET_PROBE = "set source.probe to the HOST:PORT at which meterd can reach its MQTT listener"


class BrokerWatch:
    """What can be told of the broker without its log, and the sender of probes.

    Call `look` whenever the log has been read to its end.
    """

    def __init__(self, settings: LogSettings, clock: Clock, log: LogFile) -> None:
        self.quiet_seconds = 30.0
        """For how long the log may be without a connection before the broker is probed."""
        self.is_listening: bool | None = None
        """None if there is no telling."""
        self.seen_at = 0.0
        """When `is_listening` was so. 0 while a probe must first be made."""
        self.gone_after: float | None = None
        """The broker was given up for dead, with its last line at this time."""
        self.listener: Listener | None = None
        self._settings, self._clock, self._log = settings, clock, log
        self._is_current = False  # Whether the listener is that of the run in the log.
        self._is_hidden = False  # Whether the broker has been found to run with no visible port.
        self._is_reached = False  # Whether the configured address has accepted a probe.
        self._run = log.reader.broker.run
        self._fruitless: list[tuple[str, int]] = []
        self._attempt: Attempt | None = None
        self._probed_at = self._looked_at = -math.inf
        self._looked_for: tuple[object, ...] = ()

    def state(self) -> dict[str, Any]:
        return {
            "listener": self.listener,
            "current": self._is_current,
            "hidden": self._is_hidden,
            "reached": self._is_reached,
            "gone_after": self.gone_after,
            "run": self._run,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["listener"] and not self._settings.probe_address:
            self.listener, self._is_current = Listener(*state["listener"]), state["current"]
        self._is_hidden, self._is_reached = state["hidden"], state["reached"]
        self.gone_after, self._run = state["gone_after"], state["run"]

    @property
    def has_ended(self) -> bool:
        """The run of the broker that the log shows is over."""
        return self._log.reader.broker.running is False or self.gone_after is not None

    @property
    def target(self) -> tuple[str, int] | None:
        """Where probes go."""
        if self.listener:
            is_ours = self._is_current and self.is_listening and not self.has_ended
            is_usable = is_ours and self._logs_probes(self.listener.port)
            address = self.listener.address if is_usable else None
        else:
            address = self._settings.address
        return address if self._settings.probing and address not in self._fruitless else None

    @property
    def obstacle(self) -> AccuracyWarning | None:
        """Why there are no probes to prove the log current."""
        settings = self._settings
        if not settings.probing:
            return not_probed("probes are switched off", 'remove "probe: off" from meterd.yaml')
        if not (target := self.target):
            if self._fruitless:
                where = format_address(self._fruitless[-1])
                return not_probed(f"the broker does not log probes of {where}", _SET_PROBE)
            return not_probed("meterd finds no listener of the broker to probe", _SET_PROBE)
        if not (self.listener or self._is_reached) and self._attempt:
            trouble = f"{format_address(target)} cannot be probed ({self._attempt.failure})"
            return not_probed(trouble, _SET_PROBE)
        return None

    def give_up_for_dead(self) -> None:
        broker = self._log.reader.broker
        self.gone_after, self._run, self._is_current = broker.alive_at, broker.run, False
        self._log.reader.proofs.pending.clear()

    def look(self) -> None:
        broker, proofs = self._log.reader.broker, self._log.reader.proofs
        if broker.run != self._run:
            self._run, self._is_current, self._fruitless = broker.run, False, []
            self.gone_after = self._attempt = None
        if proofs.fruitless >= _MAX_FRUITLESS_PROBES and (target := self.target):
            self._fruitless.append(target)
            self._is_current, proofs.fruitless, proofs.pending = False, 0, []
        has_revived = self.gone_after is not None and broker.alive_at > self.gone_after
        if has_revived:
            self.gone_after = None
        # The kernel's tables are costly to read, so their answer is kept while nothing changes.
        question = self._run, self.has_ended, self._is_current, len(broker.ports)
        is_recent = self._clock.monotonic() - self._looked_at < self.quiet_seconds
        if not is_recent or question != self._looked_for or self.is_listening is self.has_ended:
            self._looked_at, self._looked_for = self._clock.monotonic(), question
            self.is_listening, self.seen_at = None, self._clock.now()
            if not self._settings.probe_address:
                self.is_listening = self._look_in_kernel()
        if has_revived and self.is_listening is False:
            self.listener, self.is_listening, self._is_hidden = None, None, True
        if not self.listener and self.target:
            self._recall_attempt()

    def _look_in_kernel(self) -> bool | None:
        broker, config, known = self._log.reader.broker, self._log.config, self.listener
        if known and self._is_current and not self.has_ended:
            return is_open(known)
        ports = broker.ports
        if config and (self.has_ended or not ports):
            ports = [*ports, *(listener.port for listener in config.listeners)]
        if (candidates := list_listeners(ports)) is None:
            return None
        is_local = bool(known or (config and not self._is_hidden))
        if self.has_ended:
            # A broker that stops keeps its socket while it saves its database.
            return any(other != known for other in candidates) if is_local else None
        if not candidates:
            return False if is_local else None
        return self._adopt(sorted(candidates, key=lambda other: self._rank(other, ports)))

    def _rank(self, listener: Listener, ports: list[int]) -> tuple[bool, int]:
        is_useless = listener.address in self._fruitless or not self._logs_probes(listener.port)
        return is_useless, ports.index(listener.port)

    def _logs_probes(self, port: int) -> bool:
        config = self._log.config
        is_silent = config and any(at.port == port and at.is_silent for at in config.listeners)
        return not (is_silent or port in self._log.reader.broker.websocket_ports)

    def _adopt(self, candidates: list[Listener]) -> bool | None:
        owner, reader = 0, self._log.reader
        with contextlib.suppress(OSError):
            owner = self._settings.path.stat().st_uid
        found = find_listener(
            candidates,
            config=self._log.config,
            log_owner=owner,
            previous=self.listener,
            has_client_at=reader.clients.table.has_any_at,
        )
        self.listener, self._is_current = found, found is not None
        return True if found else None

    def _recall_attempt(self) -> None:
        attempt, last_line = self._attempt, self._log.reader.broker.alive_at
        if attempt and attempt.failure and last_line > attempt.at + 1 and not self.has_ended:
            self._is_reached = False
        if attempt and not self._is_reached:
            self.is_listening, self.seen_at = None, attempt.at
            return
        if not attempt or (self.has_ended and attempt.at < last_line + 1):
            self.is_listening, self.seen_at = None, 0
            return
        is_gone = not attempt.probe or (
            self.has_ended and bool(attempt.failure or attempt.was_closed)
        )
        self.is_listening, self.seen_at = not is_gone, attempt.at

    def is_probe_due(self, slot_seconds: float) -> bool:
        broker, proofs = self._log.reader.broker, self._log.reader.proofs
        if self._clock.monotonic() - self._probed_at < self.quiet_seconds or not self.target:
            return False
        if not (broker.connects and (self.listener or self._is_reached)):
            return True
        now = self._clock.now()
        period = broker.heartbeat_period
        if -proofs.patience < broker.heartbeat_due - now <= period <= slot_seconds:
            return False
        return abs(now - broker.connection_at) >= self.quiet_seconds

    async def probe(self) -> None:
        """Probes the broker, if there is a way."""
        self._looked_at = -math.inf  # The port may have changed hands since the last look.
        self.look()
        if not (target := self.target):
            return
        self._probed_at = self._clock.monotonic()
        self._attempt = attempt = await make_probe(target, self._clock)
        self._is_reached |= not (self.listener or attempt.failure)
        proofs = self._log.reader.proofs
        if attempt.probe and (self.listener or self._is_reached):
            proofs.expect(attempt.probe, is_local=self.listener is not None)


def format_address(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
