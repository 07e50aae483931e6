"""Random clients of every kind, while the broker reloads, its log rotates and meterd is killed."""

import contextlib
import random
import signal
import time

import pytest

from meterd.sources.mosquitto.plugin import LOG_TYPES, build_plugin
from tests.support.mosquitto import VERSIONS, Client, Mosquitto
from tests.support.mosquitto_clients import Sidecar, Truth, UnixClient, WebsocketClient, rotate
from tests.support.mosquitto_log import ODD_IDS, ODD_TOPICS
from tests.support.programs import free_port, which

SLOT = 2
STEPS = 400
SECONDS = 9


class Script(Truth):
    """It keeps clear of what the manual says that the log cannot show."""

    def __init__(self, programs, folder, version, has_plugin, seed):
        super().__init__(SLOT)
        self._chance, self._has_plugin = random.Random(seed), has_plugin
        self._ids = [name for name in ODD_IDS if len(name.encode()) < 800]
        self._ids += [f"client {number}" for number in range(20)]
        self._topics = [topic for topic in ODD_TOPICS if " (d0" not in topic]
        self.clients, self._stored = {}, {}
        passwords, path, port = folder / "passwords", folder / "mqtt.sock", free_port()
        passwords.touch()
        programs.start(which("mosquitto_passwd"), "-b", passwords, "me", "right").process.wait()
        settings = [
            *(f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"),
            *(f"listener 0 {path}", f"password_file {passwords}"),
        ]
        if has_plugin:
            build_plugin(folder / "plugin.so")
            settings += [f"plugin {folder}/plugin.so", "plugin_opt_heartbeat 2"]
        types = LOG_TYPES if has_plugin else ["all"]
        self.broker = Mosquitto(programs, folder, *settings, log_types=types, version=version)
        self.broker.program.wait_for_port(port)
        self._ways = [(Client, self.broker.port), (UnixClient, path), (WebsocketClient, port)]

    def step(self):
        chance = self._chance
        name, roll = chance.choice(self._ids), chance.random()
        if roll < 0.1:
            self._refuse(name)
        elif name not in self.clients or roll < 0.25:
            self._connect(name)
        elif roll < 0.45:
            self.leave(name)
        elif roll < 0.55:
            self.clients[name].ping()
        else:
            client, topic = self.clients[name], chance.choice(self._topics)
            requests = [client.subscribe, client.publish, client.unsubscribe]
            request = chance.choice(requests[:2] if self._has_plugin else requests)
            # A topic that nobody subscribes to, so that the broker sends nothing unasked.
            self.change(name, True, lambda: request("p/" * (request == client.publish) + topic))

    def _refuse(self, name):
        kind, where = self._chance.choice(self._ways[:2] if self._has_plugin else self._ways)
        client = kind(where, name, user="me", password="x", level=self._chance.choice([3, 4, 5]))
        assert client.return_code
        wait_until_closed(client)

    def _connect(self, name):
        level, clean = self._chance.choice([3, 4, 5]), self._chance.random() < 0.5
        old, (kind, where) = self.clients.get(name), self._chance.choice(self._ways)
        is_unseen = self._has_plugin and (old or self.broker.version == "2.0")
        if self._stored.get(name) == 5 and (level == 3 or is_unseen):
            clean = True

        def connect():
            self.clients[name] = kind(where, name, clean=clean, level=level)
            if old:
                wait_until_closed(old)

        self.change(name, name in self._stored and not clean, connect)
        assert self.clients[name].return_code == 0
        self._stored.pop(name, None)
        self._stored |= {} if clean else {name: level}

    def leave(self, name):
        client = self.clients.pop(name)

        def vanish():
            client.socket.shutdown(1)
            wait_until_closed(client)

        self.change(name, False, self._chance.choice([client.disconnect, vanish]))


def wait_until_closed(client):
    with contextlib.suppress(ConnectionError):
        while client.socket.recv(4096):
            pass
    client.drop()


@pytest.mark.parametrize("has_plugin", [False, True])
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 4))])
def test_every_slot_equals_the_scripts_truth(programs, tmp_path, version, has_plugin, seed):
    script = Script(programs, tmp_path, version, has_plugin, seed)
    broker = script.broker
    sidecar = Sidecar(programs, tmp_path / "site", broker.log, f"{SLOT}s")
    time.sleep(1)  # So that no line bears a second from before the sidecar's start.
    mishaps = {
        60: lambda: broker.program.send(signal.SIGHUP),
        120: lambda: rotate(broker, 1),
        180: lambda: sidecar.program.kill(),
        240: lambda: rotate(broker, 2),
        300: sidecar.start,
    }
    began = time.time()
    for number in range(STEPS):
        time.sleep(max(0, began + SECONDS * number / STEPS - time.time()))
        mishaps.get(number, lambda: None)()
        # Away from the ends of a second, the truth is one number and no range.
        if not 0.05 < (fraction := time.time() % 1) < 0.8:
            time.sleep((0.06 - fraction) % 1)
        script.step()
    sidecar.shows(len(script.counting), len(script.clients) - len(script.counting))
    for name in list(script.clients):
        script.leave(name)
    ended = time.time()
    sidecar.program.wait_for(lambda: max(sidecar.slots()) > ended - SLOT, "the last slot")
    assert (sidecar.counts(), sidecar.program.stop()) == ((0, 0), 0)

    slots = sidecar.slots()
    assert sorted(slots) == list(range(min(slots), max(slots) + 1, SLOT))
    assert min(slots) <= began
    for start, average in slots.items():
        least, most = script.bounds(start)
        assert least - 0.011 <= average <= most + 0.011, (start - began, dict(slots))
    assert max(slots.values()) > 10
