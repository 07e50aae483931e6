"""The broker's throughput with our plugin, beside the same broker without it.

The two take many short turns, so that whatever else the machine does falls on both alike.
"""

import statistics

from benchmarks.mosquitto_load import Traffic
from benchmarks.result import Result
from benchmarks.workbench import workbench
from meterd.sources.mosquitto.plugin import LOG_TYPES, build_plugin
from tests.support.mosquitto import VERSIONS, Mosquitto

_TURNS = 150
_MESSAGES = 5_000


def run(scale: int = 1) -> list[Result]:
    loads = {"to nobody": 0, "to one subscriber": 1}
    return [_measure(version, *load, scale) for version in VERSIONS for load in loads.items()]


def _measure(version: str, name: str, subscribers: int, scale: int) -> Result:
    with workbench() as (programs, folder):
        build_plugin(folder / "plugin.so")
        setting = f"plugin {folder / 'plugin.so'}"
        brokers = (
            Mosquitto(programs, folder / "with", setting, log_types=LOG_TYPES, version=version),
            Mosquitto(programs, folder / "without", log_types=(), version=version),
        )
        loads = [Traffic(broker, subscribers) for broker in brokers]
        rates: tuple[list[float], list[float]] = [], []
        for turn in range(_TURNS * scale):
            for side in (0, 1) if turn % 2 else (1, 0):
                rates[side].append(_MESSAGES / loads[side].send(_MESSAGES))
    theirs = statistics.median(rates[1])
    # Each turn is compared with its neighbour, because the machine's speed changes during a run.
    ours = theirs * statistics.median(one / other for one, other in zip(*rates, strict=True))
    unit = "messages for each second of CPU"
    title = f"Mosquitto {version} with the plugin, {name}"
    return Result(title, ours, "without", theirs, unit, at_least=0.97)
