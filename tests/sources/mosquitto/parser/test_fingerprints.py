import random
import re

import pytest

from meterd.metering.events import Fingerprint
from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import ParsedLog, Wording, as_log


def connections(ports, *, every=30, since=0, host="10.0.0.1", client="a"):
    return [
        as_log(
            [
                f"New connection from {host}:{port} on port 1.",
                f"New client connected from {host}:{port} as {client} (p2, c1, k60).",
            ],
            MARCH_5 + since + every * number,
        )
        for number, port in enumerate(ports)
    ]


def drawn(count, seed=1):
    return random.Random(seed).sample(range(32768, 61000), count)


def fingerprints(blocks, slot=600, *, restart=False):
    log = ParsedLog()
    for block in blocks:
        if restart:
            log.restart()
        log.reader.fingerprints.slot_seconds = slot
        log.scan(block)
    return {event.at - MARCH_5: event.value for event in log.events if type(event) is Fingerprint}


def test_each_slot_has_one_of_its_own():
    found = fingerprints(connections(drawn(200)))
    assert list(found) == [120, *range(600, 6000, 600)]
    assert len(set(found.values())) == len(found)
    assert all(re.fullmatch("[0-9a-f]{32}", value) for value in found.values())


@pytest.mark.parametrize("skipped", [1, 17, 33, 100])
def test_they_are_the_same_wherever_a_reader_began_and_whatever_its_slots(skipped):
    blocks = [as_log(Wording().start()), *connections(drawn(200))]
    whole, later = fingerprints(blocks, slot=60), fingerprints(blocks[skipped:], restart=True)
    del later[min(later)]  # A reader's first one comes as soon as it has enough lines.
    assert later.items() <= whole.items()
    assert len(later) >= (200 - skipped - 10) // 20 - 1


def test_neither_an_address_nor_an_id_goes_into_them():
    ports = drawn(50)
    other = connections(ports, host="192.168.7.7", client="b")
    assert fingerprints(connections(ports)) == fingerprints(other) != {}


def test_a_clone_shares_none_from_its_own_start_on():
    common = connections(drawn(19))
    logs = [
        [*common, as_log(Wording().start(), MARCH_5 + 590), *connections(ports, since=600)]
        for ports in ([40000, *drawn(60, seed=2)], [40000, *drawn(60, seed=3)])
    ]
    first, second = (fingerprints(log).items() for log in logs)
    assert (len(first), [at for at, _ in first & second]) == (5, [120])


@pytest.mark.parametrize("ports", [[49153] * 99, [49153, 1025, 49154] * 33, [0] * 99])
def test_devices_that_always_use_the_same_ports_make_none(ports):
    assert fingerprints(connections(ports)) == {}


def test_ports_in_sequence_make_one_only_in_a_long_row():
    assert min(fingerprints(connections(range(40000, 40100, 2), every=1), slot=1)) == 26


def test_the_plugins_heartbeats_make_them_without_any_connection():
    def beats(seed):
        chance, text = random.Random(seed), "meterd:\theartbeat {}, every 30 s, {}, {}"
        sees = "logging each first publish"
        return [
            as_log([text.format(n + 1, sees, chance.randbytes(8).hex())], MARCH_5 + 30 * n)
            for n in range(50)
        ]

    ours, theirs = fingerprints(beats(1)), fingerprints(beats(2))
    assert fingerprints(beats(1)[15:])[600] == ours[600] != theirs[600]
    assert list(ours) == [0, 600, 1200]
