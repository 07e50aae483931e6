"""One seeded script of random MQTT clients, which any broker can be put through.

Forty clients come and go for five minutes. Of every eight, three subscribe, two publish every ten
seconds, one subscribes once and then resumes its stored session, one only unsubscribes, and one
stays idle. A connection lasts a minute on average, and ends in a disconnect, a drop or a takeover.
One more client, the witness, subscribes before the others come, and stays.

The script keeps its own truth. It cannot know the instant at which the broker saw a step, only that
this was after the step began and before the broker had answered the witness's next pings.
"""

import math
import random
import socket
import time
from dataclasses import dataclass

from tests.support.mosquitto import Client
from tests.support.mosquitto_clients import packet

SECONDS = 300
_ROLES = ("subscribe",) * 3 + ("publish",) * 2 + ("resume", "unsubscribe", "idle")
# RabbitMQ's default login. The other brokers take any, and amqtt stores no session without one.
_LOGIN = {"user": "guest", "password": "guest"}


def _plan(seed):
    """(second, client id, action), in order of time."""
    chance, steps = random.Random(seed), []
    for number in range(40):
        role = _ROLES[number % len(_ROLES)]
        name, at = f"{role}-{number}", chance.uniform(0, 15)
        while at < SECONDS:
            end = min(at + 3 + chance.expovariate(1 / 57), SECONDS + 3)
            steps.append((at, name, "connect"))
            if role != "idle":
                steps.append((at + chance.uniform(0, 2), name, role))
            again = "publish" if role == "publish" else "ping"
            steps += [(at + later, name, again) for later in range(10, int(end - at), 10)]
            ending = chance.choice(["disconnect", "drop", "takeover"])
            if ending == "takeover" and end < SECONDS:
                at = end
            else:
                steps.append((end, name, ending.replace("takeover", "drop")))
                at = end + 1 + chance.expovariate(1 / 14)
    return sorted(steps)


@dataclass
class _Session:
    """The earliest and the latest moment at which it began to count, and at which it ended."""

    began: tuple[float, float]
    ended: tuple[float, float] | None = None


class ClientScript:
    def __init__(self, port, seed=2026):
        self._port, self._steps = port, _plan(seed)
        self._clients, self._counting = {}, {}
        self._sessions = [_Session((0, 0), (math.inf, math.inf))]
        self.witness = self._connect("witness").subscribe()
        self.resumes = self.takeovers = 0

    def run(self, speed=1):
        self.began = time.time()
        for second, name, action in self._steps:
            time.sleep(max(0, self.began + second / speed - time.time()))
            before = time.time()
            ends, counts = self._perform(name, action)
            self.witness.ping().ping().ping()
            moment = before, time.time()
            if ends and name in self._counting:
                self._counting.pop(name).ended = moment
            if counts and name not in self._counting:
                self._counting[name] = _Session(moment)
                self._sessions.append(self._counting[name])
        self.ended = time.time()

    def truth(self, start, end):
        """The least and the most that the average number of sessions in this time can have been."""

        def average(spans):
            return sum(max(0, min(end, b) - max(start, a)) for a, b in spans) / (end - start)

        return (
            average((s.began[1], s.ended[0]) for s in self._sessions),
            average((s.began[0], s.ended[1]) for s in self._sessions),
        )

    def _connect(self, name):
        client = Client(self._port, name, clean=not name.startswith("resume"), **_LOGIN)
        assert client.return_code == 0
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client

    def _perform(self, name, action):
        """Returns whether the client's connection ended, and whether the present one counts."""
        client = self._clients.get(name)
        if action == "connect":
            new = self._clients[name] = self._connect(name)
            self.resumes += new.session_present
            if client:
                self.takeovers += 1
                client.drop()
            return True, bool(new.session_present)
        if action == "resume":
            if not client.session_present:
                # At QoS 1, because RabbitMQ 3.10 stores no other subscription.
                client.socket.sendall(packet(0x82, b"\0\1", "stored", b"\1"))
                client._expect(0x90)
            return False, True
        getattr(client, action)()
        if ends := action in ("disconnect", "drop"):
            del self._clients[name]
        return ends, not ends and action != "ping"
