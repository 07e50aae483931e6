"""Made-up brokers whose true load is known, and real meters that watch them.

Nothing touches a disk or a clock, so a test can play hundreds of histories in a second.
"""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise

from meterd.auditlog.recorder import Author, Recorder
from meterd.formats.coverage import parse_record
from meterd.formats.line import sign_line
from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Fingerprint, Seeing, Tick, Unnamed
from meterd.metering.meter import Meter
from tests.simulation.stand_ins import HashKey
from tests.support.lines import CONTRACT, MAC


@dataclass
class Broker:
    """`load` maps a second to the sessions from then on. Like a log, it has a fingerprint a slot.

    A clone has the history of its `original` until `cloned`, and is down until its first load.
    """

    name: str
    load: dict
    original: "Broker | None" = None
    cloned: int = 0
    fingerprinted: bool = True

    def sessions(self, at):
        if self.original and at < self.cloned:
            return self.original.sessions(at)
        return self.load.get(max((t for t in self.load if t <= at), default=None), 0)

    def fingerprints(self, start, end, slot):
        found = []
        if self.original:
            found = self.original.fingerprints(start, min(end, self.cloned), slot)
            start = max(start, min(self.load))
        for first in range(start - start % slot, end, slot) if self.fingerprinted else ():
            value = hashlib.sha256(f"{self.name} {first}".encode()).hexdigest()[:32]
            if start <= (at := first + int(value, 16) % slot) < end:
                found.append(Fingerprint(at, value))
        return found

    def events(self, start, end, slot):
        changes = {*self.load, *(self.original.load if self.original else ()), self.cloned}
        found = [Unnamed(t, self.sessions(t)) for t in {start, *changes} if start <= t < end]
        if self.original and start < min(self.load) and self.cloned < end:
            found.append(Blind(max(self.cloned, start), "down", Cause.BROKER_STOPPED))
            found += [Seeing(min(self.load))] * (min(self.load) < end)
        return sorted(found + self.fingerprints(start, end, slot), key=lambda event: event.at)


def true_totals(brokers, start, end, slot=600):
    """Each slot's average of all the sessions that there were, as exact fractions."""
    totals = defaultdict(Fraction)
    for broker in brokers:
        cuts = {*range(start - start % slot, end, slot), *broker.load, start, end}
        for low, high in pairwise(sorted(t for t in cuts if start <= t <= end)):
            if low >= min(broker.load):
                totals[low - low % slot] += Fraction(broker.sessions(low) * (high - low), slot)
    return totals


@dataclass
class Sidecar:
    """A site. `copy()` is a backup or a clone of it. What it signs is added to `signed`."""

    broker: Broker
    signed: list
    site: str = "site-1"
    mac: str = MAC
    slot: int = 600
    source: str = "mosquitto"
    key: object = field(default_factory=lambda: HashKey("a" * 32))
    approximate: Cause | None = None
    state: object = None

    def copy(self, **changes):
        return replace(self, **changes)

    def run(self, start, end, *, replays=True, crashes=False, reaches_back=True):
        """One life. A replay begins where the last life ended. Returns the instance id."""
        if self.state is None:
            meter = Meter(slot_seconds=self.slot, start=start)
        else:
            meter = Meter.restore(self.state, slot_seconds=self.slot)
            if replays:
                start = round(meter.position)
            else:
                meter.apply([Blind(meter.position, "", Cause.METER_STOPPED)], now=end)
        meter.approximate = self.approximate
        earlier = self.broker.fingerprints(start - 2 * self.slot, start, self.slot)[-1:]
        events = self.broker.events(start, end, self.slot)
        meter.apply([*earlier[: int(reaches_back)], Seeing(start), *events, Tick(end)], now=end)
        if not crashes:
            meter.flush()
        instance = hashlib.sha256(f"{self.site} {start} {end} {len(self.signed)}".encode())
        self._sign(instance.hexdigest()[:16], meter.take_observations())
        self.state = meter.state()
        return instance.hexdigest()[:16]

    def _sign(self, instance, observations):
        recorder, counter = Recorder(instance), 0
        author = Author(self.key, CONTRACT, self.mac, self.source, self.site)
        names = {"contract": CONTRACT, "mac": self.mac, "instance": instance}
        for observation in observations:
            if slot := observation.slot:
                counter += 1
                line = sign_line(
                    self.key, **names, stamp=slot.start, average=slot.average, counter=counter
                )
                self.signed.append(line)
            recorder.add(observation, counter if slot else None, author)
        self.signed += map(parse_record, recorder.plan(None, site=self.site, final=True).closed)


def random_load(random, start, end):
    times = [start, *random.sample(range(start, end), random.randint(0, 12))]
    return {at: random.randint(1, 40) for at in times}


def random_history(random, start, end, *, key=None, slot=600, complete=False):
    """Restarts, crashes, restores, twins and clones. Returns the brokers and all that was signed.

    With `complete`, some site of each broker sees all its time, and twins see no more than that.
    """
    signed, brokers = [], []

    def lives(sidecar, first, last, backups=None):
        stops = sorted({*random.sample(range(first + 1, last), random.randint(0, 3)), last})
        for begin, stop in pairwise([first, *stops]):
            replays = complete or random.random() < 0.7
            begin = begin if replays else random.randint(begin, stop - 1)
            sidecar.run(begin, stop, replays=replays, crashes=stop < last and random.random() < 0.3)
            if backups is not None:
                backups.append((stop, sidecar.copy()))

    for number in range(random.randint(1, 3)):
        broker = Broker(f"broker {number} {random.random()}", random_load(random, start, end))
        brokers.append(broker)
        mac = random.choice([MAC, f"02:00:00:00:00:0{number}"])
        sidecar = Sidecar(
            broker, signed, f"site-{number}", mac, slot, **{"key": key} if key else {}
        )
        backups, lost = [], random.randint(start + 10, end - 10)
        lives(sidecar, start, lost, backups)
        if random.random() < 0.5:
            sidecar = random.choice(backups)[1].copy()
        lives(sidecar, lost, end)
        if random.random() < 0.4:
            first = random.randint(start, end - 10)
            twin = sidecar.copy(state=None, site=f"twin-{number}", mac="")
            lives(twin, first, random.randint(first + 10, end))
        cloned, image = random.choice(backups)
        if random.random() < 0.4 and cloned < end - 3 * slot:
            cloned += random.randint(0, slot // 10)
            boots = cloned + random.randint(1, slot)
            load = random_load(random, boots, end)
            brokers.append(Broker(f"clone of {broker.name}", load, broker, cloned))
            lives(image.copy(broker=brokers[-1]), boots, end)
    return brokers, signed
