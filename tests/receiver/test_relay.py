"""What a relay carries in each direction, also when its upstream is of version 0.1."""

import contextlib
from datetime import timedelta

import pytest

from meterd.formats.messages import HoldingsAnswer, encode_holdings
from meterd.formats.statement import Statement
from meterd.receiver import relay as module
from meterd.receiver.billing.closing import close_month
from meterd.receiver.settings import Upstream
from meterd.receiver.store import contracts
from meterd.trail.events import Context
from meterd.upload.routes.settings import RouteSettings
from tests.support.clock import FakeClock
from tests.support.exchange import WiredLicensee
from tests.support.lines import CONTRACT, key, line, record
from tests.support.wire import Receiver, Wire

LINES = [line(1), line(2)]
RECORDS = [record(2, 1, 1), record(7, 2, 2)]


@pytest.fixture
def receivers(tmp_path):
    with contextlib.ExitStack() as stack:
        made = [Receiver(tmp_path / f"{number}.db", FakeClock()) for number in range(3)]
        for receiver in made:
            stack.callback(receiver.service.close)
            receiver.add_contract(key().public)
        yield made


@pytest.fixture
def replicate(tmp_path, monkeypatch):
    async def run(relay, upstream):
        with upstream.service.database.writing() as connection:
            contracts.add_key(connection, CONTRACT, relay.keys.signing, now=0, relay=True)
        (keys := tmp_path / "upstream.txt").write_text(upstream.keys.pem())
        monkeypatch.setattr(module, "Router", lambda _routes: Wire(upstream))
        hour, receipts = timedelta(hours=1), tmp_path / "receipts.txt"
        settings = Upstream("http://vendor", keys, hour, RouteSettings(), receipts)
        return (await module.Relay(relay.service, settings).replicate())[CONTRACT]

    return run


async def test_records_go_both_ways(receivers, replicate):
    relay, vendor, _ = receivers
    relay.add(LINES[0], RECORDS[0])
    vendor.add(LINES[1], RECORDS[1])
    result = await replicate(relay, vendor)
    assert (result.sent, result.fetched, result.records_sent, result.records_fetched) == (1,) * 4
    for receiver in (relay, vendor):
        assert receiver.stored() == [item.text for item in LINES]
        assert receiver.records() == [item.text for item in RECORDS]
    assert not (await replicate(relay, vendor)).did_something


async def test_statements_come_down_a_chain_of_relays_in_order_and_once(receivers, replicate):
    inner, outer, vendor = receivers
    for signed in ("may", "june", "may, amended"):
        vendor.add_statement(signed)
    for expected in (3, 0):
        assert (await replicate(outer, vendor)).statements == expected
        assert (await replicate(inner, outer)).statements == expected
    with inner.service.database.reading() as connection:
        assert module.relayed_statements(connection, CONTRACT) == ["may", "june", "may, amended"]


async def test_a_site_behind_a_relay_gets_the_vendors_statement_with_its_sync(
    receivers, replicate, tmp_path, clock
):
    relay, vendor, _ = receivers
    site = WiredLicensee(tmp_path / "site", relay, clock)
    await site.send([item.text for item in LINES])
    await replicate(relay, vendor)
    vendor.service.clock.advance(40 * 86400)
    signed = close_month(vendor.service, CONTRACT, "2026-03", Context(), force=True).text
    await replicate(relay, vendor)
    await site.uploader().sync()
    assert site.folder.statements.read_text() == f"{signed}\n"
    assert Statement.read(signed, vendor.keys.signing).sessions.peak == 1


async def test_records_wait_at_the_relay_until_its_upstream_is_upgraded(
    receivers, replicate, monkeypatch
):
    relay, vendor, _ = receivers
    relay.add(*LINES, *RECORDS)
    with monkeypatch.context() as released:
        released.setattr(HoldingsAnswer, "encode", lambda answer: encode_holdings(answer.streams))
        result = await replicate(relay, vendor)
    assert (result.sent, result.rejected, vendor.records()) == (2, 0, [])
    assert (await replicate(relay, vendor)).records_sent == 2
    assert vendor.records() == [item.text for item in RECORDS]
