"""The checkpoint: how far metering had got, in the form in which it is stored.

The names of the fields are the keys of the stored JSON, so they must not change.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from meterd.metering.causes import Cause
from meterd.metering.meter import BlindInterval, MeterState
from meterd.metering.observation import Stretch
from meterd.sources.base import Position


@dataclass(frozen=True)
class Checkpoint:
    """The saved state of the metering loop, from which the next start continues.

    `clock_offset` is the wall clock minus the monotonic clock. It can be compared with a later
    offset only while the machine's boot id is still `boot`.
    """

    meter: MeterState
    source_type: str
    position: Position | None
    blind_intervals: list[BlindInterval]
    boot: str
    clock_offset: float
    written: float

    def dump(self) -> dict[str, object]:
        # `asdict` would copy every session's name, one by one.
        intervals = [vars(interval) for interval in self.blind_intervals]
        return {**vars(self), "meter": vars(self.meter), "blind_intervals": intervals}

    @classmethod
    def build(cls, fields: dict[str, Any]) -> "Checkpoint":
        meter = fields["meter"]
        return cls(
            meter=MeterState(
                slot_length=int(meter["slot_length"]),
                position=int(meter["position"]),
                session_time=int(meter["session_time"]),
                seen=bool(meter["seen"]),
                blind=meter["blind"] and (int(meter["blind"][0]), str(meter["blind"][1])),
                jump=meter["jump"] and (int(meter["jump"][0]), int(meter["jump"][1])),
                closed=[(int(low), int(high)) for low, high in meter["closed"]],
                active=list(meter["active"]),
                prestarted=list(meter["prestarted"]),
                unnamed=int(meter["unnamed"]),
                blind_cause=Cause(meter.get("blind_cause", Cause.OTHER)),
                flushed_time=int(meter.get("flushed_time", 0)),
                stretches=[
                    Stretch(int(start), int(end), bool(seen), cause and Cause(cause))
                    for start, end, seen, cause in meter.get("stretches", ())
                ],
                fingerprints=[
                    (int(at), bytes.fromhex(value).hex())
                    for at, value in meter.get("fingerprints", ())
                ],
            ),
            source_type=str(fields["source_type"]),
            position=fields["position"],
            blind_intervals=[BlindInterval(**interval) for interval in fields["blind_intervals"]],
            boot=str(fields["boot"]),
            clock_offset=float(fields["clock_offset"]),
            written=float(fields["written"]),
        )


def boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
