"""The dialect `aedes`, against a real Aedes."""

from tests.support.brokers import start_aedes
from tests.support.mosquitto import Client
from tests.support.programs import free_port
from tests.support.sources import checked, watching


def source(port, grace):
    return f"type: mqtt\ndialect: aedes\nurl: mqtt://127.0.0.1:{port}\ngrace: {grace}"


async def test_sessions_are_counted_through_a_takeover_and_a_restart(programs):
    port = free_port()
    aedes = start_aedes(programs, port)
    older = [Client(port, f"older{n}").subscribe() for n in range(2)]
    async with watching(source(port, "never")) as watch:
        await watch.shows(2)
        first, idle = Client(port, "dup").subscribe(), Client(port, "idle/é").ping()
        await watch.shows(3, 1)

        # The unsubscribe that Aedes makes up for the first must not start the second.
        second = Client(port, "dup").ping()
        marker = Client(port, "marker").ping()
        await watch.shows(2, 3)
        older[0].disconnect()
        await watch.shows(1, 3)
        for client in (*older, first, idle, second, marker):
            client.drop()
        await watch.shows(0)

        aedes.kill()
        await watch.goes_blind("connection")
        start_aedes(programs, port)
        back = Client(port, "back").subscribe()
        await watch.shows(1)
        back.drop()
    assert (await checked(source(port, "never")))[0] == "ok"


async def test_a_client_that_only_publishes_counts_after_the_grace(programs):
    port = free_port()
    start_aedes(programs, port)
    async with watching(source(port, "0.5s")) as watch:
        await watch.shows(0)
        client = Client(port, "sensor").publish()
        await watch.shows(1)
        client.drop()
    connected, requested, *_ = (e for e in watch.events if getattr(e, "session", "") == "sensor")
    assert requested.at - connected.at >= 0.499
