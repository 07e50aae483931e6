"""Who may read the metrics, and what `/healthz` says of a database that takes no writes."""

import asyncio
import logging

import aiohttp
import pytest
from aiohttp.test_utils import TestClient, TestServer
from sqlalchemy import text

from meterd.config.logging import LogSettings, start_logging
from meterd.receiver import health
from meterd.receiver.app import build_app
from meterd.receiver.settings import WebSettings
from meterd.receiver.web.monitoring import metrics_app
from tests.support.commands import command_fixture  # noqa: F401


@pytest.mark.parametrize(
    ("headers", "version", "status"),
    [
        ({}, aiohttp.HttpVersion11, 200),
        ({"Host": "localhost:8470"}, aiohttp.HttpVersion11, 200),
        ({"Host": "[::1]:8470"}, aiohttp.HttpVersion11, 200),
        ({"Host": "usage.example.com"}, aiohttp.HttpVersion11, 403),
        ({"Host": "203.0.113.5:443"}, aiohttp.HttpVersion11, 403),
        ({"Via": "1.1 squid"}, aiohttp.HttpVersion11, 403),
        ({}, aiohttp.HttpVersion10, 403),
    ],
)
async def test_a_local_proxy_without_forwarding_headers_gets_no_metrics(
    portal, headers, version, status
):
    async with (
        aiohttp.ClientSession(portal.url, version=version) as session,
        session.get("/metrics", headers=headers) as reply,
    ):
        assert reply.status == status


async def test_metrics_on_their_own_port_are_gone_from_the_main_one(portal):
    app = build_app(portal.service, WebSettings(metrics_listen=("127.0.0.1", 0)))
    async with TestClient(TestServer(app)) as main, TestClient(TestServer(metrics_app(app))) as own:
        assert (await main.get("/metrics")).status == 404
        assert "meterd_receiver_database_up 1.0" in await (await own.get("/metrics")).text()
        assert (await own.get("/login")).status == 404


async def test_a_database_that_can_be_read_but_not_written_is_not_healthy(portal):
    with portal.service.database.writing() as connection:
        refuse = "BEGIN SELECT RAISE(FAIL, 'database or disk is full'); END"
        connection.execute(text(f"CREATE TRIGGER no_room BEFORE INSERT ON attempts {refuse}"))
    assert (await portal.script.get("/healthz")).status == 503


async def test_a_database_that_hangs_gets_an_answer_all_the_same(portal, monkeypatch):
    with monkeypatch.context() as patch, portal.service.database.writing():
        patch.setattr(health, "_ANSWER_SECONDS", 0.05)
        replies = await asyncio.gather(*(portal.script.get("/healthz") for _ in range(3)))
    assert [reply.status for reply in replies] == [503] * 3
    assert (await portal.script.get("/healthz")).status == 200


@pytest.mark.usefixtures("command")  # It puts the log's handlers back.
async def test_a_log_that_cannot_be_written_shows_in_the_metrics(portal, tmp_path):
    (file := tmp_path / "full.log").symlink_to("/dev/full")
    start_logging(LogSettings(file=file), daemon=False)
    logging.getLogger("meterd").warning("anything")
    assert "log_failing 1.0" in (await portal.script.get("/metrics")).text
    file.unlink()
    assert "log_failing 0.0" in (await portal.script.get("/metrics")).text
