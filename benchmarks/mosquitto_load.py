"""Load for a real Mosquitto, and the CPU time that it costs. Shared by the Mosquitto benchmarks."""

import time
from pathlib import Path

from benchmarks.workbench import cpu_seconds
from tests.support.mosquitto import Mosquitto
from tests.support.mosquitto_clients import packet
from tests.support.mosquitto_log import Rig

_PUBLISHERS = 20
_BURST = 25
_MESSAGE = packet(0x30, "plant/line-7/temperature", b"21.5 degrees")


class Traffic:
    """Publishers and subscribers at QoS 0, in bursts that lose no message, and an idle client."""

    def __init__(self, broker: Mosquitto, subscribers: int) -> None:
        self._broker = broker
        self._idle = broker.client("idle")
        self._publishers = [broker.client(f"sensor-{number:06}") for number in range(_PUBLISHERS)]
        self._subscribers = [
            broker.client(f"dashboard-{number}").subscribe("plant/#")
            for number in range(subscribers)
        ]
        self.sessions = _PUBLISHERS + subscribers

    def send(self, messages: int) -> float:
        """Returns the broker's CPU time for them."""
        before = cpu_seconds(self._broker.program)
        for _ in range(messages // (_PUBLISHERS * _BURST)):
            for publisher in self._publishers:
                publisher.socket.sendall(_MESSAGE * _BURST)
            for subscriber in self._subscribers:
                left = _PUBLISHERS * _BURST * len(_MESSAGE)
                while left:
                    left -= len(subscriber.socket.recv(left))
        for publisher in self._publishers:
            publisher.ping()
        return cpu_seconds(self._broker.program) - before


async def follow(log: Path, sessions: int) -> float:
    """Returns meterd's CPU time for reading the log until it shows that many sessions."""
    rig, before = Rig(log), time.process_time()
    await rig.shows(sessions, prestarted=1)
    spent = time.process_time() - before
    await rig.stop()
    return spent
