"""The `mqtt` source, against a stand-in that sends what no well-behaved broker would."""

import asyncio
import contextlib
import json
import struct
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.metering.events import Blind
from meterd.sources.mqtt_client import Message
from tests.support.clock import FakeClock
from tests.support.mosquitto_clients import packet
from tests.support.sources import Bench, checked, source_settings, watching

EMQX = "$SYS/brokers/emqx@10.0.0.1/"


class StandIn:
    def __init__(self):
        self.grants, self.answers, self.connections = True, True, 0

    async def serve(self, reader, writer):
        self.writer = writer
        self.connections += 1
        while header := await reader.read(2):
            length = header[1] & 127 | ((await reader.read(1))[0] << 7 if header[1] > 127 else 0)
            kind, body = header[0], await reader.readexactly(length)
            answers = {
                0x10: packet(0x20, b"\0\0"),
                0x82: packet(0x90, body[:2], b"\0" if self.grants else b"\x80"),
                0xA2: packet(0xB0, body[:2]),
                0xC0: packet(0xD0),
            }
            writer.write(answers.get(kind, b"") if self.answers else b"")
        writer.close()

    def publish(self, topic, payload):
        topic = topic if isinstance(topic, bytes) else topic.encode()
        self.writer.write(
            packet(0x30, struct.pack("!H", len(topic)), topic, json.dumps(payload).encode())
        )

    def source(self, dialect, *more):
        url = f"url: mqtt://127.0.0.1:{self.port}"
        return "\n".join(["type: mqtt", url, f"dialect: {dialect}", *more])


@pytest.fixture
async def broker():
    broker = StandIn()
    async with await asyncio.start_server(broker.serve, "127.0.0.1", 0) as server:
        broker.port = server.sockets[0].getsockname()[1]
        yield broker


async def test_a_client_id_with_wildcards_or_bad_bytes_breaks_nothing(broker):
    ids = [b"+4915112345678", b"#1", b"a/+/#", b"\xff\xfe", b"/" * 20_000]
    async with watching(broker.source("emqx", "grace: 0s")) as watch:
        await watch.goes_blind("waiting for the broker's own count")
        assert next(e for e in watch.events if isinstance(e, Blind)).cause == Cause.METER_STARTING
        broker.publish(EMQX + "stats/live_connections/count", 1)
        for raw in ids:
            topic = b"%sclients/%s/connected" % (EMQX.encode(), raw)
            broker.publish(topic, {"clientid": raw.decode(errors="replace"), "connected_at": 1})
        broker.publish(EMQX + "stats/live_connections/count", len(ids) + 1)
        await watch.shows(len(ids))
    assert broker.connections == 1


async def test_check_says_what_emqx_6_3_needs(broker):
    broker.grants = False
    verdict, detail = await checked(broker.source("emqx"))
    assert verdict == "FAILED"
    assert "may not subscribe" in detail
    assert "from EMQX 6.3, not even localhost" in detail


async def test_a_half_open_connection_is_billed_only_up_to_its_last_answer(broker):
    async with watching(broker.source("count", "topic: n"), slot_seconds=1) as watch:
        await watch.goes_blind("waiting for a count")
        broker.publish("n", 8)
        await watch.shows(7)
        await watch.reaches(time.time() + 2)
        broker.answers, cut = False, time.time()
        await watch.goes_blind("does not answer in time")
        await watch.reaches(cut + 4)
    averages = watch.averages()
    assert 7 in averages.values()
    assert max(averages) <= cut
    assert [e for e in watch.events if isinstance(e, Blind)][-1].cause == Cause.NO_PROOF


async def test_sys_topics_that_stop_are_blind_and_are_subscribed_to_again(broker):
    async with watching(broker.source("aedes"), slot_seconds=4) as watch:
        await watch.goes_blind("waiting for the broker's own count")
        for _ in range(2):
            broker.publish("$SYS/node/clients/total", 4)
        await watch.shows(3)
        stopped = time.time()
        await watch.goes_blind("the messages on $SYS have stopped")
        await watch.until(lambda: broker.connections == 2)
    assert [event for event in watch.events if isinstance(event, Blind)][1].at <= stopped


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("a+#\ud800\0", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["clientid", "clientId", "connected_at", "session", "sessions"]), inner
        )
    ),
    max_leaves=4,
)
EVENTS = st.fixed_dictionaries(
    {"event": st.sampled_from(["connect", "request", "disconnect", "snapshot", "heartbeat"])},
    optional=dict.fromkeys(
        ["session", "sessions", "stream", "seq", "timeout", "happened_ms"], JSON
    ),
)
LOG_LINES = st.lists(
    st.sampled_from(
        [
            *("1: ", "9" * 30 + ": ", "New client connected from ", "1.2.3.4:5", " as ", "a", "\n"),
            *(" (p2, c1, k60).", "Client ", " disconnected.", "mosquitto version ", " terminating"),
        ]
    )
).map("".join)
PAYLOADS = st.binary(max_size=8) | ((JSON | EVENTS).map(json.dumps) | LOG_LINES).map(str.encode)


@pytest.mark.parametrize("dialect", ["json", "mosquitto", "emqx", "aedes", "count\ntopic: n"])
@settings(max_examples=40)
@given(data=st.data())
def test_no_topic_or_payload_breaks_a_dialect(dialect, data):
    chosen = source_settings(f"type: mqtt\nurl: mqtt://127.0.0.1\ndialect: {dialect}").dialect
    bench = Bench(FakeClock())
    reader = chosen.open(bench.queue, "ours")
    bench.settle = reader.settle
    reader.begin()
    endings = st.sampled_from(["", "N", "E", "M/subscribe", "+/connected", "#/disconnected"])
    topics = st.builds(str.replace, st.sampled_from(chosen.topics), st.just("#"), endings)
    for topic, payload in data.draw(st.lists(st.tuples(topics, PAYLOADS), min_size=4)):
        with contextlib.suppress(FormatError):
            reader.read(Message(0, topic, payload))
        bench.wait(1)
    assert bench.meter.position <= bench.clock.now()
