"""The `http` source on a real socket. A Mosquitto stands in for VerneMQ's MQTT port."""

import asyncio
import io
import json
import logging
import select
import socket
import time

import aiohttp
import pytest

from meterd.base.clock import Clock
from meterd.base.secret import Secret
from meterd.errors import ConfigError
from meterd.sources.http.listener import HookListener
from meterd.sources.throttled_log import ThrottledLogger
from tests.support.mosquitto import Mosquitto
from tests.support.programs import free_port
from tests.support.sources import checked, source_settings, watching

TOKEN = "0123456789+abcdef/="
BEARER = {"Authorization": f"Bearer {TOKEN}"}
RESUMED = b'{"event": "connect", "session": "a", "resumed": true}'


@pytest.fixture
def port():
    return free_port()


def source(port, *more):
    return "\n".join(["type: http", f"listen: 127.0.0.1:{port}", f"token: {TOKEN}", *more])


async def post(port, body, headers, query="", method="POST"):
    url = f"http://127.0.0.1:{port}/{query}"
    async with aiohttp.request(method, url, data=io.BytesIO(body), headers=headers) as response:
        return response.status, await response.text()


async def webhook(port, hook, client, token=TOKEN):
    body = json.dumps({"client_id": client, "mountpoint": ""}).encode()
    status, text = await post(port, body, {"vernemq-hook": hook}, f"?token={token}")
    assert (status, json.loads(text)) == (200, {"result": "next"})


async def test_posted_events_are_counted(port):
    async with watching(source(port)) as watch:
        await watch.goes_blind("no hook has posted")
        assert await post(port, RESUMED, {**BEARER, "Expect": "100-continue"}) == (204, "")
        await watch.shows(1)
        assert "meterd is listening" in (await checked(source(port)))[1]
    assert "is free" in (await checked(source(port)))[1]


async def test_a_refused_post_is_told_why_and_counts_nothing(port, caplog):
    caplog.set_level("DEBUG")
    refusals = [
        ((RESUMED, {}), 401, "token is missing or wrong"),
        ((RESUMED, {"Authorization": f"Bearer {TOKEN[:-1]}"}), 401, "token"),
        ((RESUMED, {}, "?token=é"), 401, "token"),
        ((RESUMED, BEARER, "", "PUT"), 405, "only POST"),
        ((RESUMED[:-1], BEARER), 400, "not JSON"),
        ((RESUMED + b" " * (16 << 20), BEARER), 413, "larger than 16 MiB"),
    ]
    async with watching(source(port)) as watch:
        await watch.goes_blind("no hook has posted")
        for request, expected, words in refusals:
            status, text = await post(port, *request)
            assert (status, words in text) == (expected, True)
        assert await post(port, b'{"event": "connect", "session": "b"}', BEARER) == (204, "")
        await watch.shows(0, 1)
    assert caplog.text.count("ignored a post") == 1
    assert TOKEN[:10] not in caplog.text


async def test_a_port_that_is_taken_is_blind_until_it_is_free(port):
    holder = socket.create_server(("127.0.0.1", port))
    async with watching(source(port)) as watch:
        with holder:
            await watch.goes_blind("address already in use; choose another source.listen")
        await watch.goes_blind("no hook has posted")


async def test_vernemq_is_always_told_to_carry_on_and_only_its_token_counts(port):
    async with watching(source(port, "dialect: vernemq")) as watch:
        await watch.goes_blind("no hook has posted")
        await webhook(port, "on_publish", "stranger", token="wrong")
        await webhook(port, "auth_on_register", "unasked")
        await webhook(port, "on_publish", None)
        await webhook(port, "on_register", "idle")
        await webhook(port, "on_subscribe_m5", "busy")
        await watch.shows(1, 1)
        status, text = await post(port, RESUMED, BEARER)
        assert (status, "source.dialect is vernemq" in text) == (400, True)


async def test_a_live_broker_with_silent_hooks_is_blind_and_so_is_a_dead_one(
    programs, open_folder, port
):
    broker = Mosquitto(programs, open_folder)
    text = source(port, "dialect: vernemq", f"broker: mqtt://127.0.0.1:{broker.port}")
    async with watching(text) as watch:
        await watch.goes_blind("check the hooks' URL and token")
        own = "meterd-" + broker.log.read_text().partition(" as meterd-")[2].split()[0]
        await webhook(port, "on_subscribe", own)
        await watch.shows(0)
        await webhook(port, "on_publish", "pump")
        await watch.shows(1)
        broker.program.kill()
        await watch.goes_blind("connection")
        assert watch.meter.sessions.active == 0


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (f"token: {TOKEN}\nlisten: 0.0.0.0:9465", "a loopback address"),
        (f"token: {TOKEN}\nlisten: broker.example.com:9465", "a loopback address"),
        ("token: short", "16 to 512"),
        ("", "openssl rand -hex 16"),
    ],
)
def test_it_listens_only_on_loopback_and_only_with_a_token(settings, complaint):
    with pytest.raises(ConfigError, match=complaint):
        source_settings(f"type: http\n{settings}")


async def test_vernemq_is_probed_through_its_hooks(programs, open_folder, port):
    broker = Mosquitto(programs, open_folder)
    text = source(port, "dialect: vernemq", f"broker: mqtt://127.0.0.1:{broker.port}")
    async with watching(text, slot_seconds=1) as watch:
        await watch.goes_blind("no hook has posted")
        await webhook(port, "on_publish", "pump")
        posted = time.time()
        await watch.goes_blind("VerneMQ has stopped posting")
        await watch.until(lambda: broker.log.read_text().count("SUBSCRIBE from meterd-") > 2)
    assert watch.meter.blind.start <= posted + 1


async def test_vernemq_has_its_answer_before_its_post_is_read(port):
    def take(hook, body):
        answered.append(select.select([connection], [], [], 0)[0] == [connection])
        return False

    answered, log = [], ThrottledLogger(logging.getLogger(), Clock())
    async with HookListener(Secret(TOKEN), take, print, log).listening("127.0.0.1", port):
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(
                f"POST /?token={TOKEN} HTTP/1.1\r\nHost: x\r\nvernemq-hook: on_publish\r\n"
                "Content-Length: 2\r\n\r\n{}".encode()
            )
            while not answered:
                await asyncio.sleep(0.01)
    assert answered == [True]
