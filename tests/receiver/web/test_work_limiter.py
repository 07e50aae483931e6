"""More uploads at once than the receiver can take."""

import asyncio
import threading

from meterd.formats.envelope import Call
from meterd.receiver import handlers
from meterd.receiver.web import protocol
from tests.support.lines import texts
from tests.support.portal import sealed


async def test_a_crowd_is_told_to_come_back_while_small_uploads_go_through(portal, monkeypatch):
    may_go_on, answer = threading.Event(), handlers.answer

    def slow_for_large(service, call, headers, body, context):
        assert len(body) < 10_000 or may_go_on.wait(60)
        return answer(service, call, headers, body, context)

    monkeypatch.setattr(protocol, "_MAX_WAITING_BATCHES", 5)
    monkeypatch.setattr(handlers, "answer", slow_for_large)
    large = sealed(texts(range(1, 400)), portal.keys)

    def post():
        return asyncio.create_task(portal.script.post(Call.UPLOAD.path, large.body, large.headers))

    (first,), waiting = await asyncio.wait(
        [post() for _ in range(6)], return_when="FIRST_COMPLETED"
    )
    assert (first.result().status, first.result().headers["Retry-After"]) == (503, "600")
    await portal.upload(texts([400]))
    may_go_on.set()
    assert [reply.status for reply in await asyncio.gather(*waiting)] == [200] * 5
    assert ((await post()).status, len(portal.stored())) == (200, 400)
