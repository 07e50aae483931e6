"""Makes the fingerprints by which two meters of one broker can be told from two brokers.

A *sample* is the time and source port of a connection, or the time and random number of one of the
plugin's heartbeats. At the first sample of each slot, the latest samples are digested, going back
until they hold enough chance. If there are too few, as after the broker's start, the next sample is
tried. So a value depends on the log alone: not on where its reader began, nor on the length of the
slots. No address or client id goes into it.

A port counts for 13 bits, since a kernel draws it from about 14,000. A port near one that is
already in the digest counts for only 2, since a machine may give out its ports in sequence.
"""

from collections import deque
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

from meterd.metering.events import Fingerprint

_ENOUGH_BITS = 64
_PORT_BITS, _NEAR_PORT_BITS = 13, 2
_NEAR_PORTS = 256
_MAX_SAMPLES = 32

Sample = tuple[int, int | str]


class Fingerprints:
    """The latest samples of the broker's present run."""

    def __init__(self) -> None:
        self.slot_seconds = 600
        self._samples: deque[Sample] = deque(maxlen=_MAX_SAMPLES)
        self._sent_at: int | None = None

    def state(self) -> dict[str, Any]:
        return {"samples": list(self._samples), "sent_at": self._sent_at}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._samples.extend((second, chance) for second, chance in state["samples"])
        self._sent_at = state["sent_at"]

    def add(self, at: float, chance: int | str, *, started_at: float) -> Fingerprint | None:
        """`chance` is a port, or a heartbeat's number in hexadecimal."""
        samples, second, slot = self._samples, int(at), self.slot_seconds
        if samples and samples[-1][0] < int(started_at) <= second:
            samples.clear()  # A cloned machine has the same log up to its own start.
            self._sent_at = None
        if samples and samples[-1][1] == chance:
            return None  # One connection has two lines.
        samples.append((second, chance))
        if self._sent_at is not None and self._sent_at // slot == second // slot:
            return None
        if not (value := self._digest()):
            return None
        self._sent_at = second
        return Fingerprint(at, value)

    def _digest(self) -> str | None:
        ports: list[int] = []
        text, bits = "mosquitto-log", 0
        for second, chance in reversed(self._samples):
            text += f" {second}:{chance}"
            if isinstance(chance, str):
                bits += 4 * len(chance)
            elif chance not in ports:
                is_near = any(abs(chance - port) < _NEAR_PORTS for port in ports)
                bits += _NEAR_PORT_BITS if is_near else _PORT_BITS
                ports.append(chance)
            if bits >= _ENOUGH_BITS:
                return sha256(text.encode()).hexdigest()[:32]
        return None
