"""No choice of id, user name or topic changes the count."""

import random

import pytest

from tests.support.clock import MARCH_5
from tests.support.mosquitto_log import (
    ODD_IDS,
    ODD_TOPICS,
    ODD_USERS,
    VERSIONS,
    ParsedLog,
    Wording,
    as_log,
)


def random_step(chance, broker, truth, ids, topics):
    """`truth` says of each connected id whether it has made a request."""
    client = chance.choice(ids)
    if chance.random() < 0.1:
        return broker.refuse(client)
    if client not in truth or chance.random() < 0.15:
        truth[client] = False
        return broker.connect(client, user=chance.choice(ODD_USERS))
    if chance.random() < 0.25:
        del truth[client]
        return broker.leave(client)
    if chance.random() < 0.3:
        return broker.ping(client)
    request = chance.choice([broker.subscribe, broker.unsubscribe, broker.publish])
    messages = request(client, chance.choice(topics))
    truth[client] |= bool(messages)
    return messages


def counts(truth):
    return sum(truth.values()), len(truth) - sum(truth.values())


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("stamp", [MARCH_5, "2026-03-05T00:00:00", None])
def test_under_log_type_all_the_count_is_always_the_truth(version, stamp):
    # A topic can complete only an id that was made for the purpose, by the same party.
    topics = [topic for topic in ODD_TOPICS if " (d0" not in topic]
    for seed in range(12):
        chance, broker, log, truth = random.Random(seed), Wording(version), ParsedLog(), {}
        ids = ["victim", *chance.sample(ODD_IDS, 12)]
        log.read(broker.start(), at=stamp)
        for _ in range(100):
            steps = [random_step(chance, broker, truth, ids, topics) for _ in range(3)]
            lines = as_log([line for step in steps for line in step], stamp).splitlines(True)
            cut = chance.randint(0, len(lines))
            log.scan(b"".join(lines[:cut]))
            if chance.random() < 0.3:
                log.restart()
            assert log.scan(b"".join(lines[cut:])) == counts(truth), (seed, steps)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("types", [("debug", "subscribe", "unsubscribe"), ("subscribe",)])
@pytest.mark.parametrize("victim_counts", [True, False])
def test_no_client_changes_the_state_of_another(version, types, victim_counts):
    broker, log = Wording(version, types), ParsedLog()
    log.read(broker.start(), broker.join("victim") if victim_counts else broker.connect("victim"))
    for client in ODD_IDS[1:]:
        for user in ODD_USERS[1:]:
            log.read(broker.connect(client, user=user))
            for topic in ODD_TOPICS:
                steps = broker.subscribe, broker.unsubscribe, broker.publish
                seen = log.read(*(step(client, topic) for step in steps))
                assert seen == (1 + victim_counts, 1 - victim_counts), (client, user, topic)
            assert log.read(broker.leave(client)) == (victim_counts, 1 - victim_counts), client


@pytest.mark.parametrize("version", VERSIONS)
def test_ids_that_differ_only_past_the_end_of_the_line_count_apart(version):
    broker, log = Wording(version), ParsedLog()
    ids = ["L" * 1100 + str(number) for number in range(3)]
    assert log.read(broker.start(), *map(broker.join, ids)) == (3, 0)
    assert log.read(broker.join(ids[1])) == (3, 0)
    assert "alike" in log.reader.broker.doubt
    assert [log.read(broker.leave(client))[0] for client in ids] == [2, 1, 0]


def test_without_debug_an_imitation_that_could_be_real_is_reported():
    broker, log = Wording(types=("subscribe", "unsubscribe")), ParsedLog()
    log.read(broker.start(), broker.join("victim"), broker.unsubscribe("victim"))
    log.read(broker.connect("Client victim"))
    assert not log.reader.broker.doubt
    assert log.read(broker.unsubscribe("Client victim", "disconnected.")) == (2, 0)
    assert "imitates" in log.reader.broker.doubt


@pytest.mark.parametrize("version", VERSIONS)
def test_without_debug_a_disconnect_that_reads_like_a_subscribe_ends_its_session(version):
    broker, log = Wording(version, ("subscribe",)), ParsedLog()
    log.read(broker.start(), broker.connect("Client x"), broker.join("x 0 y"))
    assert log.read(broker.leave("x 0 y")) == (0, 1)


def test_any_bytes_are_read_without_harm():
    chance, broker, log = random.Random(1), Wording(), ParsedLog()
    real = as_log(broker.start() + broker.join("a") + broker.publish("a") + broker.leave("a"))
    for _ in range(1500):
        block = bytearray(real)
        for _ in range(6):
            place = chance.randrange(len(block))
            block[place : place + chance.randrange(9)] = chance.randbytes(chance.randrange(3))
        log.scan(bytes(block) + b"\n")
    assert log.read(broker.start(), broker.join("b")) == (1, 0)
