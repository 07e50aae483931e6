"""The shipped hooks, in a real Aedes and a real amqtt."""

import asyncio
import math
import re
import signal
import socket
import time

import pytest
from click.testing import CliRunner

from meterd.cli.hook import hook
from meterd.errors import MeterdError
from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Seeing
from tests.support.brokers import HookedBroker
from tests.support.client_script import ClientScript
from tests.support.mosquitto_clients import packet
from tests.support.sources import watching


@pytest.fixture(params=["aedes", "amqtt"])
def kind(request):
    return request.param


@pytest.fixture
def broker(programs, tmp_path, kind):
    return HookedBroker(programs, tmp_path, kind)


async def test_every_slot_equals_the_truth_of_random_clients(broker):
    script = ClientScript(broker.port)
    async with watching(broker.source, slot_seconds=1) as watch:
        await watch.shows(1)
        await asyncio.to_thread(script.run, speed=40)
        await watch.reaches(script.ended + 1)
        assert watch.source.accuracy.exact
    averages = watch.averages()
    for start in range(math.ceil(script.began), math.ceil(script.ended)):
        least, most = script.truth(start, start + 1)
        # A line has two decimals, and a hook rounds each of a slot's changes to a millisecond.
        assert least - 0.03 <= averages[start] <= most + 0.03
    assert max(averages.values()) > 20
    assert min(script.resumes, script.takeovers) > 5
    assert len(set(watch.fingerprints)) == 1


async def test_the_count_is_exact_again_after_meterd_a_freeze_and_a_crash(broker):
    clients = [broker.client('+/#"é\n').subscribe(), broker.client("").publish()]
    clients.append(broker.client("idle").ping())
    async with watching(broker.source) as first:
        await first.shows(2, 1)
    clients.pop(0).drop()
    async with watching(broker.source) as watch:
        await watch.shows(1, 1)
        assert watch.source.accuracy.exact

        broker.program.send(signal.SIGSTOP)
        frozen = time.time()
        await watch.goes_blind("silent for over 5s")
        clients.pop(0).drop()
        thawed = time.time()
        broker.program.send(signal.SIGCONT)
        await watch.shows(0, 1)
        changes = [event for event in watch.events if isinstance(event, Blind | Seeing)]
        after = changes[[type(event) for event in changes].index(Seeing) + 1 :]
        assert (after[0].at <= frozen, after[0].cause) == (True, Cause.NO_PROOF)
        assert all(event.at >= thawed for event in after if isinstance(event, Seeing))
        assert set(watch.fingerprints) == set(first.fingerprints)

        broker.program.kill()
        broker.start()
        clients.append(broker.client("new").subscribe())
        await watch.shows(1)
        assert watch.fingerprints[-1] != first.fingerprints[-1]
    assert "Traceback" not in broker.program.output


async def test_a_meterd_that_never_answers_delays_no_client_and_fills_no_memory(
    programs, tmp_path, kind
):
    def hold_few(text):
        return re.sub("MAX_HELD = 10_000", "MAX_HELD = 20", text)

    broker = HookedBroker(programs, tmp_path, kind, hold_few)
    with socket.create_server(("127.0.0.1", broker.listen)) as deaf:
        deaf.settimeout(60)
        with deaf.accept()[0]:
            kept = [broker.client(f"kept{n}").subscribe() for n in range(3)]
            for number in range(100):
                broker.client(f"brief{number}").publish().disconnect()
        with deaf.accept()[0] as retry:
            retry.settimeout(60)
            post = b""
            while not post.endswith(b"]"):
                post += retry.recv(65536)
    assert 0 < post.count(b'"seq"') <= 20
    assert b"brief" not in post
    async with watching(broker.source) as watch:
        await watch.shows(len(kept))


async def test_a_missing_token_is_logged_once_and_is_read_when_it_comes(programs, tmp_path, kind):
    broker = HookedBroker(programs, tmp_path, kind)
    token = broker.token_file.read_text()
    broker.token_file.unlink()
    broker.program.wait_for_output("hook_token.txt")
    client = broker.client("a").subscribe()
    await asyncio.sleep(1.5)
    assert broker.program.output.count("hook_token.txt") == 1
    broker.token_file.write_bytes(b"\xef\xbb\xbf" + token.strip().encode() + b"\r\n")
    async with watching(broker.source) as watch:
        await watch.shows(1)
        # Neither broker reports this ending as it does the others.
        client.socket.sendall(packet(0x30, "a/#", b"x"))
        client.drop()
        await watch.shows(0)

        # Connects of one id that overlap leave nobody behind.
        twins = [socket.create_connection(("127.0.0.1", broker.port)) for _ in range(20)]
        for twin in twins:
            twin.sendall(
                packet(0x10, "MQTT", b"\4\x82\0\0", "twin", "any") + packet(0x30, "p", b"x")
            )
        marker = broker.client("marker").ping().ping()
        for twin in twins:
            twin.close()
        await watch.shows(0, 1)
        marker.drop()


def test_the_command_keeps_a_file_that_was_edited(tmp_path, kind):
    def write(*options):
        return CliRunner().invoke(hook, [kind, "-o", str(tmp_path), *options])

    assert "type: http" in write().output
    [file] = tmp_path.iterdir()
    shipped = file.read_text()
    assert write().exit_code == 0
    file.write_text("edited")
    assert isinstance(write().exception, MeterdError)
    assert file.read_text() == "edited"
    assert (write("--force").exit_code, file.read_text()) == (0, shipped)
