"""The `emqx` source, against a stand-in that follows EMQX 5's description of its REST API."""

import asyncio
import base64
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from meterd.errors import ConfigError
from meterd.metering.events import Blind, Seeing
from tests.support.sources import checked, source_settings, watching

EARLIER, LATER = "2026-03-05T08:00:00.120+08:00", "2026-03-05T09:30:00.456+08:00"


class Emqx:
    def __init__(self):
        self.clients, self.answer, self.url = {}, None, None
        self.max_limit, self.thawed = 10_000, asyncio.Event()
        self.thawed.set()

    def add(self, client, **fields):
        self.clients[client] = {
            "clientid": client,
            "username": None,
            "node": "emqx@a",
            "connected": True,
            "port": 40_000 + len(self.clients),
            "clean_start": True,
            "created_at": EARLIER,
            "connected_at": EARLIER,
            "subscriptions_cnt": 0,
            "subscriptions_max": "infinity",
            "recv_msg": 0,
            "recv_pkt": 9,
            "send_msg": 0,
            **fields,
        }

    async def list_clients(self, request):
        if request.headers.get("Authorization") != "Basic " + base64.b64encode(b"key:s3").decode():
            return web.json_response({"code": "BAD_API_KEY_OR_SECRET"}, status=401)
        await self.thawed.wait()
        if self.answer:
            return self.answer()
        query = request.query
        page, limit = int(query.get("page", 1)), int(query.get("limit", 100))
        if page < 1 or not 1 <= limit <= self.max_limit:
            return web.json_response({"code": "INVALID_PARAMETER"}, status=400)
        rows = [
            row
            for _, row in sorted(self.clients.items())
            if query.get("node", row["node"]) == row["node"]
            and (row["connected"] or query.get("conn_state") != "connected")
        ]
        meta = {"page": page, "limit": limit, "hasnext": page * limit < len(rows)}
        return web.json_response({"data": rows[(page - 1) * limit : page * limit], "meta": meta})

    def source(self, *more, password="s3"):
        lines = ["type: emqx", f"url: {self.url}", "user: key", f"password: {password}"]
        return "\n".join([*lines, "every: 0.1s", *more])


@pytest.fixture
async def emqx():
    emqx, app = Emqx(), web.Application()
    app.router.add_get("/api/v5/clients", emqx.list_clients)
    async with TestServer(app, host="127.0.0.1") as server:
        emqx.url = f"http://127.0.0.1:{server.port}"
        yield emqx


async def test_only_connected_clients_that_made_a_request_or_resumed_count(emqx):
    for number in range(25):
        emqx.add(f"sub {number}", subscriptions_cnt=1)
    emqx.add("publisher", recv_msg=1)
    emqx.add("resumed", clean_start=False, connected_at=LATER)
    emqx.add("newly stored", clean_start=False)
    emqx.add("only pings")
    emqx.add("away", connected=False, subscriptions_cnt=3)
    async with watching(emqx.source("page_size: 10")) as watch:
        await watch.shows(27, 2)
        emqx.add("sub 0")  # It unsubscribed, and goes on counting.
        emqx.add("sub 1", created_at=LATER, connected_at=LATER)  # It was taken over.
        del emqx.clients["sub 2"]
        await watch.shows(25, 3)
        assert not watch.source.accuracy.exact
        emqx.clients.clear()
        await watch.shows(0)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (lambda: web.Response(status=503), "it answered 503"),
        (lambda: web.Response(text="<html>"), "it is not JSON"),
        (lambda: web.json_response({"code": 0}), '"data" is missing'),
    ],
)
async def test_a_bad_answer_is_blind_from_the_last_good_one_and_never_zero(emqx, answer, reason):
    emqx.add("a", recv_msg=1)
    async with watching(emqx.source()) as watch:
        await watch.shows(1)
        emqx.answer, broken = answer, time.time()
        await watch.goes_blind(reason)
        emqx.answer = None
        await watch.shows(1)
    assert next(event for event in watch.events if isinstance(event, Blind)).at <= broken


async def test_one_node_of_a_cluster_can_be_metered(emqx):
    emqx.add("here", recv_msg=1)
    emqx.add("there", recv_msg=1, node="emqx@b")
    assert "lists 2 active" in (await checked(emqx.source()))[1]
    assert "lists 1 active" in (await checked(emqx.source("node: emqx@b")))[1]


async def test_a_page_that_is_too_large_is_asked_for_in_smaller_ones(emqx):
    for number in range(300):
        emqx.add(f"{number:060000}", recv_msg=1)
    assert "lists 300 active" in (await checked(emqx.source("page_size: 800")))[1]


@pytest.mark.parametrize("ending", ["/", "/api/v5", "/api/v5/clients"])
async def test_the_url_may_hold_the_apis_path(emqx, ending):
    emqx.url += ending
    assert (await checked(emqx.source()))[0] == "ok"


async def test_a_wrong_or_missing_key_is_explained(emqx):
    verdict, detail = await checked(emqx.source(password="hunter2"))
    assert (verdict, "hunter2" in detail) == ("FAILED", False)
    assert detail.endswith("it answered 401; check user and password")
    with pytest.raises(ConfigError, match="give an EMQX API key"):
        source_settings(f"type: emqx\nurl: {emqx.url}")


async def test_the_default_page_size_suits_emqx_5_4_and_a_larger_one_is_explained(emqx):
    emqx.max_limit = 1000
    for number in range(1001):
        emqx.add(str(number), recv_msg=1)
    assert "lists 1001 active" in (await checked(emqx.source()))[1]
    assert (await checked(emqx.source("page_size: 5000")))[1].endswith("must be 1000 or less")


async def test_an_answer_that_comes_late_bills_nothing_for_the_wait(emqx):
    emqx.add("a", recv_msg=1)
    async with watching(emqx.source(), slot_seconds=1) as watch:
        await watch.shows(1)
        emqx.thawed.clear()
        frozen = time.time()
        await watch.goes_blind("does not answer in time")
        thawed = time.time()
        emqx.thawed.set()
        await watch.shows(1)
    assert next(event for event in watch.events if isinstance(event, Blind)).at <= frozen
    assert [event for event in watch.events if isinstance(event, Seeing)][1].at >= thawed


async def test_the_fingerprint_needs_three_connections_and_outlasts_newer_ones(emqx):
    for name in "ab":
        emqx.add(name)
    async with watching(emqx.source()) as early:
        await early.shows(0, 2)
        assert early.fingerprints == []
        emqx.add("c")
        await early.until(lambda: early.fingerprints)
        emqx.add("newer", connected_at=LATER)
        async with watching(emqx.source()) as late:
            await late.shows(0, 4)
    # The same ids and ports, as on a broker that is set up alike.
    emqx.clients["c"]["connected_at"] = EARLIER.replace(".120", ".121")
    async with watching(emqx.source()) as alike:
        await alike.shows(0, 4)
    assert set(early.fingerprints) == set(late.fingerprints)
    assert set(alike.fingerprints) - set(early.fingerprints) == set(alike.fingerprints) != set()
