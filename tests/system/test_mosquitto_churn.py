"""Thousands of real clients come and go, while the sidecar is killed and the log is rotated."""

import random
import time

from tests.support.mosquitto import Mosquitto
from tests.support.mosquitto_clients import Sidecar, Truth, allow_sockets, rotate

CLIENTS = 2400
SLOT = 2
SECONDS = 14


class Churn(Truth):
    def __init__(self, broker):
        super().__init__(SLOT)
        self.broker, self.clients, self.stored = broker, {}, set()
        self._chance = random.Random(7)

    def arrive(self, number):
        chance = self._chance
        taking_over = self.clients and chance.random() < 0.1
        name = chance.choice(list(self.clients)) if taking_over else f"client {number}"
        old, clean = self.clients.get(name), chance.random() < 0.5

        def connect():
            self.clients[name] = self.broker.client(name, clean=clean)

        self.change(name, name in self.stored and not clean, connect)
        self.stored = self.stored - {name} if clean else self.stored | {name}
        if old:
            old.drop()
        client = self.clients[name]
        if request := chance.choice([client.subscribe, client.publish, client.unsubscribe, None]):
            self.change(name, True, request)
        else:
            client.ping()

    def depart(self):
        name = self._chance.choice(list(self.clients))
        client = self.clients.pop(name)

        def vanish():
            client.socket.shutdown(1)
            client.socket.recv(1)  # Returns once the broker has noticed.
            client.drop()

        self.change(name, False, self._chance.choice([client.disconnect, vanish]))


def test_every_slot_matches_the_script_and_the_count_returns_to_zero(programs, tmp_path):
    allow_sockets(CLIENTS)
    broker = Mosquitto(programs, tmp_path / "broker")
    sidecar = Sidecar(programs, tmp_path / "site", broker.log, f"{SLOT}s")
    time.sleep(1)  # So that no line bears a second from before the sidecar's start.
    churn, began = Churn(broker), time.time()
    mishaps = {
        500: lambda: rotate(broker, 1),
        900: lambda: sidecar.program.kill(),
        1200: lambda: rotate(broker, 2),
        1600: sidecar.start,
        2000: lambda: (sidecar.program.stop(), sidecar.start()),
    }
    for number in range(CLIENTS):
        time.sleep(max(0, began + SECONDS * number / CLIENTS - time.time()))
        mishaps.get(number, lambda: None)()
        churn.arrive(number)
        if number % 2:
            churn.depart()
    sidecar.shows(len(churn.counting), len(churn.clients) - len(churn.counting))
    while churn.clients:
        churn.depart()
    ended = time.time()
    sidecar.program.wait_for(lambda: max(sidecar.slots()) > ended, "a slot after the end")
    assert (sidecar.counts(), sidecar.program.stop()) == ((0, 0), 0)

    slots = sidecar.slots()
    assert sorted(slots) == list(range(min(slots), max(slots) + 1, SLOT))
    assert min(slots) <= began
    for start, average in slots.items():
        least, most = churn.bounds(start)
        assert least - 0.011 <= average <= most + 0.011, (start - began, dict(slots))
    assert (max(slots.values()) > 500, slots[max(slots)]) == (True, 0)
