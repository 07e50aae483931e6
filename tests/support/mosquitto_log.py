"""Mosquitto's log as each version words it, and ways to run the `mosquitto-log` source on it."""

import itertools
import json
import random
import time

from meterd.base.clock import Clock
from meterd.metering.events import Fingerprint
from meterd.metering.meter import Meter
from meterd.metering.sessions import Sessions
from meterd.sources.base import Resume
from meterd.sources.mosquitto.parser.proofs import Probe
from meterd.sources.mosquitto.parser.reader import LogReader
from meterd.sources.mosquitto.parser.scanner import Scanner
from meterd.sources.mosquitto.parser.timestamps import TimestampParser
from meterd.sources.mosquitto.probe import Attempt
from tests.support.clock import MARCH_5
from tests.support.sources import source_settings

VERSIONS = ("2.0.11", "2.1.2")
ALL = ("debug", "subscribe", "unsubscribe")

# Each is an ordinary id to the broker, and reads like a part of its log.
ODD_IDS = (
    *("victim", "Client", "Client victim", "mosquitto", "mosquitto version 2.0.11", "New"),
    *("Received SUBSCRIBE from", "Sending", "Sending SUBACK to", "Bad socket read/write on client"),
    *("victim disconnected.", "victim disconnected: x", "victim closed its connection."),
    *("victim (p2, c1, k60).", "victim (p2, c1, k60, u'x", "victim (d0, q0, r0, m0, 'x"),
    *("victim (0, 0)", "victim 0 x", "victim [127.0.0.1:40000]", "<unknown>", "127.0.0.1"),
    *(f"{MARCH_5}: Client victim", "meterd-0123456789abcdef", "meterd: first publish from victim"),
    *("насос 1", "é😀", "a\u2028b", " ", "L" * 690, "M" * 720, "N" * 1200, "ü" * 600),
)
ODD_TOPICS = (
    *("t", "disconnected.", "victim disconnected.", "victim closed its connection.", "victim"),
    *("terminating", "version 2.0.11 terminating", "running", "x (d0, q0, r0, m0, 'y", "T" * 1100),
    *("client connected from 10.0.0.1:1 as ghost (p2, c1, k60).", "victim: Invalid argument"),
    "victim [127.0.0.1:40000] disconnected.",
)
ODD_USERS = (None, None, "alice", "x (p2, c1, k60, u'y", "x').", "J" * 1100)


class Wording:
    """Each method gives the messages for one step. `types` are those beyond the default ones."""

    def __init__(self, version=VERSIONS[0], types=ALL):
        self.version, self.types = version, types
        self.modern = version != VERSIONS[0]
        self.addresses = {}
        self._ports = itertools.count(40000)

    def _of(self, kind, *messages):
        return list(messages) if kind in self.types else []

    def _socket(self):
        address = f"127.0.0.1:{next(self._ports)}"
        return address, [f"New connection from {address} on port 1."]

    def start(self):
        self.addresses = {}
        return [f"mosquitto version {self.version} {step}" for step in ("starting", "running")]

    def stop(self):
        return [f"mosquitto version {self.version} terminating"]

    def connect(self, client, *, user=None, clean=True, resumed=False, websocket=False, level=4):
        address, messages = self._socket()
        if websocket and not self.modern:
            messages = []
        if self.modern and (client in self.addresses or resumed):
            old = self.addresses.get(client, "(null):0")
            messages.append(f"Client {client} [{old}] disconnected: session taken over.")
        elif client in self.addresses:
            messages.append(f"Client {client} already connected, closing old connection.")
        self.addresses[client] = address
        protocol = level if self.modern or level == 5 else level - 2
        details = f"p{protocol}, c{int(clean)}, k60"
        details += "" if user is None else f", u'{user}'"
        return [
            *messages,
            f"New client connected from {address} as {client} ({details}).",
            *self._of("debug", "No will message specified."),
            *self._of("debug", f"Sending CONNACK to {client} ({int(resumed and level > 3)}, 0)"),
        ]

    def bare(self, port):
        """A socket that sends nothing, and closes."""
        who = f"127.0.0.1 [127.0.0.1:{port}] disconnected: connection closed by client."
        ending = f"Client {who if self.modern else '<unknown> closed its connection.'}"
        return [f"New connection from 127.0.0.1:{port} on port 1.", ending]

    def refuse(self, client):
        address, messages = self._socket()
        if self.modern:
            answer = self._of("debug", f"Sending CONNACK to {client} (0, 5)")
            return [
                *messages,
                *answer,
                f"Client {client} [{address}] disconnected: not authorised.",
            ]
        answer = self._of("debug", "Sending CONNACK to 127.0.0.1 (0, 5)")
        return [*messages, *answer, "Client <unknown> disconnected, not authorised."]

    def subscribe(self, client, topic="t"):
        return [
            *self._of("debug", f"Received SUBSCRIBE from {client}", f"\t{topic} (QoS 0)"),
            *self._of("subscribe", f"{client} 0 {topic}"),
            *self._of("debug", f"Sending SUBACK to {client}"),
        ]

    def unsubscribe(self, client, topic="t"):
        return [
            *self._of("debug", f"Received UNSUBSCRIBE from {client}", f"\t{topic}"),
            *self._of("unsubscribe", f"{client} {topic}"),
            *self._of("debug", f"Sending UNSUBACK to {client}"),
        ]

    def publish(self, client, topic="t"):
        message = f"Received PUBLISH from {client} (d0, q0, r0, m0, '{topic}', ... (1 bytes))"
        return self._of("debug", message)

    def deliver(self, client, topic="t"):
        message = f"Sending PUBLISH to {client} (d0, q0, r0, m0, '{topic}', ... (1 bytes))"
        return self._of("debug", message)

    def ping(self, client):
        return self._of("debug", f"Received PINGREQ from {client}", f"Sending PINGRESP to {client}")

    def join(self, client):
        return self.connect(client) + self.subscribe(client)

    def leave(self, client):
        address = self.addresses.pop(client)
        if self.modern:
            return [f"Client {client} [{address}] disconnected: connection closed by client."]
        return [f"Client {client} closed its connection."]


def as_log(messages, stamp=MARCH_5):
    prefix = "" if stamp is None else f"{stamp}: "
    return b"".join(f"{prefix}{message}".encode()[:999] + b"\n" for message in messages)


def through_json(value):
    return json.loads(json.dumps(value))


class ParsedLog:
    """The pure part of the source: bytes in, counts out."""

    def __init__(self, **options):
        self._options = options
        self.reader, self.timestamps = LogReader(**options), TimestampParser()
        self.sessions, self.events = Sessions(), []

    def scan(self, block):
        """Returns (active, prestarted)."""
        Scanner(self.reader, self.timestamps).scan(block, MARCH_5)
        for event in self.reader.take_events():
            self.events.append(event)
            self.sessions.apply(event)
        return self.sessions.active, self.sessions.prestarted

    def read(self, *steps, at=MARCH_5):
        return self.scan(as_log(itertools.chain(*steps), at))

    def restart(self):
        reader, timestamps = through_json([self.reader.state(), self.timestamps.state()])
        self.reader, self.timestamps = LogReader(**self._options), TimestampParser()
        self.reader.restore(reader)
        self.timestamps.restore(timestamps)


class FakeListener:
    """Stands in for the broker's listener, and logs each probe as `wording` would.

    `mode` is `prompt`, `lost` (the disk is full), `frozen`, `buffered` or `refused`. `resume`
    writes what the last two have held back.
    """

    SETTING = "probe: 127.0.0.1:1"

    def __init__(self, monkeypatch, wording):
        monkeypatch.setattr("meterd.sources.mosquitto.watch.make_probe", self._probe)
        self.wording, self.rig, self.stamp = wording, None, int
        self.mode, self.is_mapped, self.times = "prompt", False, []
        self._held, self._chance = [], random.Random(5)

    async def _probe(self, _address, clock):
        now, port = clock.now(), self._chance.randrange(32768, 60999)
        self.times.append(now - MARCH_5)
        if self.mode == "refused":
            return Attempt(now, None, "connection refused")
        self.write(self.wording.bare(port - self.is_mapped), is_probe=True)
        return Attempt(now, Probe(now, now, port))

    def write(self, messages, *, is_probe=False):
        if self.mode == "prompt":
            self.rig.write(messages, stamp=self.stamp)
        elif self.mode == "buffered":
            self._held.append((self.rig.clock.now(), messages))
        elif self.mode == "frozen":
            self._held.insert(len(self._held) * is_probe, (None, messages))

    def resume(self):
        for at, messages in self._held:
            self.rig.write(messages, stamp=lambda now, at=at: self.stamp(at or now))
        self.mode, self._held = "prompt", []


class _Eager(Clock):
    async def sleep(self, seconds):
        await super().sleep(seconds / 10)


class Rig:
    """The source and a meter, run as the sidecar runs them, but only when the test says so."""

    def __init__(self, log, *settings, clock=None, slot=10):
        self.log, self.clock, self._slot = log, clock or _Eager(), slot
        self.settings = source_settings(
            "\n".join(["type: mosquitto-log", f"path: {log}", *settings])
        )
        self.slots, self.intervals, self.fingerprints = {}, [], []
        self.doubts = {}
        """Why each approximate slot is so, by seconds since the fake clock began."""
        self.meter = Meter(slot_seconds=slot, start=self.clock.now())
        self.resume = self.source = self._batches = None

    def write(self, *steps, stamp=int):
        """Appends to the log, with `stamp(now)` before each line."""
        with self.log.open("ab") as file:
            file.write(as_log(itertools.chain(*steps), stamp(self.clock.now())))

    @property
    def counts(self):
        """(active, prestarted), or None while blind."""
        sessions = self.meter.sessions
        return None if self.meter.blind else (sessions.active, sessions.prestarted)

    @property
    def averages(self):
        """By seconds since the fake clock began."""
        return {start - MARCH_5: average for start, average in self.slots.items()}

    @property
    def blind_times(self):
        return [(round(i.start - MARCH_5), round(i.end - MARCH_5)) for i in self.intervals]

    async def step(self):
        if not self._batches:
            self.source = self.settings.open(self.clock, self.resume)
            self.source.slot_seconds = self._slot
            self._batches = self.source.batches()
        self._apply(await anext(self._batches))

    async def run_to(self, second):
        """With a fake clock: up to this many seconds since it began, or the half after."""
        await self.step()
        while (left := MARCH_5 + second - self.clock.now()) > 0:
            if left < 1:
                self.clock.advance(left)
                return
            await self.step()

    async def until(self, condition):
        deadline = time.monotonic() + 60
        while not (self.source and condition()):
            assert time.monotonic() < deadline, (self.counts, self.meter.blind, self.intervals)
            await self.step()

    async def shows(self, active, prestarted=0):
        await self.until(lambda: self.counts == (active, prestarted))

    async def kill(self):
        """Right after a checkpoint. The next step starts the source again."""
        self.resume = Resume(self.meter.position, through_json(self.source.position()))
        self.meter = Meter.restore(self.meter.state(), slot_seconds=self._slot)
        await self._batches.aclose()
        self.source = self._batches = None

    async def stop(self):
        self.source.stop()
        async for batch in self._batches:
            self._apply(batch)
        self.meter.flush()
        self._apply([])
        await self.kill()

    def _apply(self, batch):
        accuracy = self.source.accuracy
        self.meter.approximate = None if accuracy.exact else accuracy.cause
        self.meter.apply(batch, now=self.clock.now())
        self.fingerprints += [event for event in batch if isinstance(event, Fingerprint)]
        self.intervals += self.meter.take_blind_intervals()
        for observation in self.meter.take_observations():
            if slot := observation.slot:
                self.slots[slot.start] = self.slots.get(slot.start, 0) + float(slot.average)
                for stretch in observation.stretches:
                    if stretch.seen and stretch.cause:
                        self.doubts.setdefault(slot.start - MARCH_5, stretch.cause)
