"""Makes the fingerprints by which two meters of one broker can be told from two brokers.

A *sample* is the time and source port of the first connection in a second, or the time and random
number of one of the plugin's heartbeats. At the first sample of each slot, the latest samples are
digested, going back until they hold enough chance. So the value depends on the log alone: not on
where its reader began, nor on the length of the slots. No address or client id goes into it.

A port counts for 13 bits, since a kernel draws it from about 14,000. A port near one that is
already in the digest counts for only 2, since a machine may give out its ports in sequence.
"""

from collections import deque
from hashlib import sha256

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

    def state(self) -> list[Sample]:
        return list(self._samples)

    def restore(self, state: list[Sample]) -> None:
        self._samples.extend((second, chance) for second, chance in state)

    def add(self, at: float, chance: int | str, *, started_at: float) -> Fingerprint | None:
        """`chance` is a port, or a heartbeat's number in hexadecimal."""
        samples, second = self._samples, int(at)
        if samples and samples[-1][0] < started_at:
            samples.clear()  # A cloned machine has the same log up to its own start.
        previous = samples[-1][0] if samples else None
        samples.append((second, chance))
        if previous is not None and previous // self.slot_seconds == second // self.slot_seconds:
            return None
        value = self._digest()
        return Fingerprint(at, value) if value else None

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
