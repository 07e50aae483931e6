"""The CPU time of `meterd run` in a storm of connects and subscribes, beside the broker's own."""

import socket
import time

from benchmarks.result import Result
from benchmarks.workbench import cpu_seconds, workbench
from meterd.sources.mosquitto.plugin import LOG_TYPES, build_plugin
from tests.support.mosquitto import Mosquitto
from tests.support.mosquitto_clients import Sidecar, allow_sockets, connect_packet, packet

CLIENTS = 10_000
_AT_ONCE = 100  # The broker's listen queue holds no more.
_SUBSCRIBE = packet(0x82, b"\0\1", "plant/commands", b"\0")


def run(scale: int = 1) -> list[Result]:
    """At a larger scale there are more storms, as a process may have only so many sockets."""
    allow_sockets(CLIENTS)
    return [_measure(scale, plugin=False), _measure(scale, plugin=True)]


def _measure(storms: int, *, plugin: bool) -> Result:
    ours = theirs = 0.0
    with workbench() as (programs, folder):
        if plugin:
            build_plugin(folder / "plugin.so")
            setting = f"plugin {folder / 'plugin.so'}"
            broker = Mosquitto(programs, folder / "broker", setting, log_types=LOG_TYPES)
        else:
            broker = Mosquitto(programs, folder / "broker")
        sidecar = Sidecar(programs, folder / "site", broker.log, "10m")
        time.sleep(3)  # For the work of its start to end.
        for _ in range(storms):
            before = cpu_seconds(sidecar.program), cpu_seconds(broker.program)
            sockets = _storm(broker.port)
            theirs += cpu_seconds(broker.program) - before[1]
            time.sleep(2)  # To keep asking would add to its CPU time.
            sidecar.shows(CLIENTS)
            ours += cpu_seconds(sidecar.program) - before[0]
            for client in sockets:
                client.close()
            sidecar.shows(0)
    name = "with the plugin" if plugin else "with log_type all"
    return Result(f"{name}, counted exactly", ours, "the broker", theirs, "s of CPU", at_most=0.5)


def _storm(port: int) -> list[socket.socket]:
    sockets = []
    while len(sockets) < CLIENTS:
        wave = [socket.create_connection(("127.0.0.1", port)) for _ in range(_AT_ONCE)]
        for number, client in enumerate(wave, len(sockets)):
            client.sendall(connect_packet(f"sensor-{number:06}") + _SUBSCRIBE)
        for client in wave:
            client.recv(9, socket.MSG_WAITALL)  # CONNACK and SUBACK
        sockets += wave
    return sockets
