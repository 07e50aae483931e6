"""The `nats` source, against a real NATS server."""

import socket
import time

import pytest

from meterd.base.clock import Clock
from meterd.metering.causes import Cause
from meterd.metering.events import Blind, Disconnected, Requested, Seeing
from meterd.sources.polling.client import UnreachableError, open_api
from tests.support.brokers import Nats
from tests.support.sources import checked, source_settings, watching


@pytest.fixture
def nats(programs, tmp_path):
    return Nats(programs, tmp_path)


async def test_only_mqtt_connections_that_made_a_request_count(nats):
    nats.client("back", clean=False).subscribe().disconnect()
    clients = [nats.client(f"sub{n}").subscribe() for n in range(23)]
    async with watching(nats.source()) as watch:
        await watch.shows(23)
        with (
            socket.create_connection(("127.0.0.1", nats.mqtt)),
            socket.create_connection(("127.0.0.1", nats.native)) as native,
        ):
            native.sendall(b"CONNECT {}\r\nSUB a 1\r\n")
            clients += [
                nats.client("pub").publish(),
                nats.client("unsub").subscribe().unsubscribe(),
                nats.client("back", clean=False),
                nats.client("idle"),
                nats.client("ping").ping(),
                nats.client("sub0"),
            ]
            await watch.shows(25, 3)
            verdict, detail = await checked(nats.source())
            assert verdict == "ok"
            assert detail.endswith("25 active, 3 prestarted")
        for client in clients:
            client.drop()
        await watch.shows(0)


async def test_sessions_between_two_polls_are_billed_for_their_true_length(nats):
    nats.client("warm-up").disconnect()
    least = most = 0
    async with watching(nats.source("5m")) as watch:
        await watch.shows(0)
        for number in range(25):
            began = time.time()
            client = nats.client(f"brief{number}").subscribe()
            subscribed = time.time()
            time.sleep(0.02)
            least += time.time() - subscribed
            client.disconnect()
            most += time.time() - began
        # The server files a closed connection a moment after it closes the socket.
        settings = source_settings(nats.source())
        async with open_api(settings.endpoint) as api:
            while (await api.get({"state": "closed"})).get("total", int) < 27:
                time.sleep(0.02)
    begins = {e.session: e.at for e in watch.events if isinstance(e, Requested)}
    ends = {e.session: e.at for e in watch.events if isinstance(e, Disconnected)}
    assert len(begins) == 25
    assert least * 0.9 <= sum(ends[name] - begins[name] for name in begins) <= most * 1.1
    assert watch.counts == (0, 0)


async def test_connections_that_close_between_pages_hide_no_others(nats):
    clients = [nats.client(f"c{n}").subscribe() for n in range(30)]
    settings = source_settings(nats.source())
    async with open_api(settings.endpoint) as api:
        get = api.get

        async def get_and_churn(query):
            page = await get(query)
            while len(clients) > 22:
                clients.pop(0).disconnect()
            while (await get({})).get("total", int) > 22:
                time.sleep(0.02)
            return page

        api.get = get_and_churn
        snapshot = await settings.fetch(api, look_back=0, timeout_seconds=60)
    assert sum(seen.disconnected is None for seen in snapshot.connections) == 30


async def test_an_outage_is_blind_from_the_last_answer(nats):
    client = nats.client("a").subscribe()
    async with watching(nats.source()) as watch:
        await watch.shows(1)
        nats.program.kill()
        killed = time.time()
        await watch.goes_blind("connection refused")
        nats.start()
        await watch.shows(0)
        client = nats.client("b").publish()
        await watch.shows(1)
        client.drop()
    blind = next(event for event in watch.events if isinstance(event, Blind))
    assert blind.at <= killed


async def test_a_restart_between_two_polls_is_a_blind_interval(nats):
    source = source_settings(nats.source("5m")).open(Clock(), None)
    client = nats.client("a").subscribe()
    batches, events = source.batches(), []
    while not any(isinstance(event, Seeing) for event in events):
        events += await anext(batches)
    nats.program.kill()
    nats.start()
    client.drop()
    source.stop()
    events += [event async for batch in batches for event in batch]
    first, blind, second = (event for event in events if isinstance(event, Blind | Seeing))
    assert (blind.reason, blind.cause) == ("the broker restarted", Cause.BROKER_STOPPED)
    assert blind.at <= first.at
    assert isinstance(second, Seeing)


async def test_the_wrong_port_is_explained(nats):
    verdict, detail = await checked(f"type: nats\nurl: http://127.0.0.1:{nats.native}")
    assert verdict == "FAILED"
    assert "check the port" in detail


async def test_meters_of_one_run_share_a_fingerprint_that_a_copy_of_the_server_does_not(nats):
    async with watching(nats.source()) as first, watching(nats.source()) as second:
        await first.shows(0)
        await second.shows(0)
    nats.program.kill()
    nats.start()
    async with watching(nats.source()) as copy:
        await copy.shows(0)
    assert set(first.fingerprints) == set(second.fingerprints)
    assert len({*first.fingerprints, *copy.fingerprints}) == 2


async def test_pages_from_two_runs_of_the_server_are_not_mixed(nats):
    settings = source_settings(nats.source())
    async with open_api(settings.endpoint) as api:
        get = api.get

        async def get_and_restart(query):
            page, api.get = await get(query), get
            nats.program.kill()
            nats.start()
            return page

        api.get = get_and_restart
        with pytest.raises(UnreachableError, match="the broker restarted"):
            await settings.fetch(api, look_back=0, timeout_seconds=60)
