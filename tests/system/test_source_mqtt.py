"""The `mqtt` source and its connection, against a real Mosquitto."""

import json

from meterd.metering.events import Tick
from tests.support.mosquitto import Mosquitto
from tests.support.sources import watching


def send(hook, event, session, **more):
    hook.publish("meterd/events", json.dumps({"event": event, "session": session, **more}).encode())


async def test_plain_json_events_are_counted_across_a_broker_restart(programs, open_folder):
    broker = Mosquitto(programs, open_folder)
    async with watching(f"type: mqtt\nurl: mqtt://127.0.0.1:{broker.port}") as watch:
        await watch.shows(0)
        hook = broker.client("hook")
        for name in ("idle", "busy", "brief"):
            send(hook, "connect", name)
        send(hook, "request", "busy")
        send(hook, "disconnect", "brief")
        send(hook, "connect", "back", resumed=True)
        await watch.shows(2, 1)

        broker.program.kill()
        await watch.goes_blind("connection refused")
        broker.start()
        await watch.shows(0)
        send(broker.client("hook"), "connect", "back", resumed=True)
        await watch.shows(1)
    assert isinstance(watch.events[-1], Tick)
