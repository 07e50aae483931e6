import asyncio
import contextlib

import psutil
import pytest

from meterd.errors import UploadError
from meterd.upload.routes.settings import Proxy, RouteSettings
from meterd.upload.subprocess_transport import SubprocessTransport
from tests.support.programs import free_port
from tests.support.tap import Tap


@pytest.fixture
def far_end():
    with contextlib.closing(Tap(None)) as tap:
        tap.meddle = lambda request, _forward: (200, {"Meterd-Receiver": "1"}, request.body[::-1])
        yield tap


def children():
    return [
        c
        for c in psutil.Process().children()
        if "meterd.upload.subprocess_transport" in c.cmdline()
    ]


async def test_one_child_makes_every_call_and_its_warnings_reach_our_log(far_end, caplog):
    dead = free_port()
    proxies = tuple(Proxy("http", "127.0.0.1", port) for port in (dead, far_end.server_port))
    async with contextlib.aclosing(
        SubprocessTransport(RouteSettings(proxies=proxies))
    ) as transport:
        assert children() == []
        for body in (b"abc", bytes(range(256)) * 4096):
            assert (await transport.post("http://receiver.test/", {}, body)).body == body[::-1]
        assert len(children()) == 1
    assert children() == []
    assert [str(dead) in message for message in caplog.messages] == [True]


async def test_a_failure_keeps_its_cause_and_a_dead_child_is_replaced(far_end):
    async with contextlib.aclosing(SubprocessTransport(RouteSettings())) as transport:
        with pytest.raises(UploadError, match="connection refused"):
            await transport.post(f"http://127.0.0.1:{free_port()}/", {}, b"x")
        children()[0].kill()
        await asyncio.sleep(0)
        with pytest.raises(UploadError, match="the process that posts for meterd failed"):
            await transport.post(far_end.url, {}, b"x")
        assert (await transport.post(far_end.url, {}, b"ab")).body == b"ba"
