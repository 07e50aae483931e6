"""Proofs that a source was current, and how long a source waits for the next one.

Silence is not evidence: a frozen broker, a half-open connection and a dead hook all look like a
broker on which nothing happens. So a source reports time only up to its latest proof, which is
something that it has just heard. If the next proof is late, all the time since the last one is
blind. `EventQueue` applies this rule; each source says what its proofs are.
"""

from dataclasses import dataclass

from meterd.metering.causes import Cause

# A little longer than the 10 s of a usual heartbeat, so that such a broker is never probed.
_MAX_PROBE_SECONDS = 12
_MIN_TOLERANCE_SECONDS, _MAX_TOLERANCE_SECONDS = 2, 5


@dataclass(frozen=True)
class Proof:
    """One kind of proof. `reason` and `cause` explain the blindness when it is late."""

    reason: str
    cause: Cause = Cause.NO_PROOF


def probe_seconds(slot_seconds: int) -> float:
    """How long a broker may be quiet before meterd asks it for a sign of life."""
    return min(_MAX_PROBE_SECONDS, slot_seconds / 2)


def tolerance_seconds(slot_seconds: int) -> float:
    """How late a proof may come, and still prove the time before it."""
    return min(_MAX_TOLERANCE_SECONDS, max(_MIN_TOLERANCE_SECONDS, slot_seconds))
