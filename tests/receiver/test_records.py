"""Coverage records at the receiver, and the rest of what a holdings call can answer."""

import contextlib
import json

import pytest

from meterd.formats.keys import Crypto
from meterd.formats.messages import (
    HoldingsQuery,
    Origin,
    Summary,
    holdings_digest,
    holdings_of,
    statement_id,
)
from meterd.receiver.store import contracts, delivery, lines
from meterd.upload.client import Client, Destination
from tests.support.archives import log, zipped
from tests.support.clock import MARCH_5, FakeClock
from tests.support.lines import CONTRACT, MAC, key, line, record
from tests.support.wire import Receiver, Wire

LINES = [line(counter) for counter in (1, 2, 3)]
RECORDS = [record(1, 1, 2), record(2, 3, 3)]
OURS = Origin((key().public.fingerprint,), MAC)


def text_of(items):
    return [item.text for item in items]


@pytest.fixture
def receiver(database_location):
    receiver = Receiver(database_location, FakeClock())
    receiver.add_contract(key().public)
    with contextlib.closing(receiver.service):
        yield receiver


def client(receiver, sender=None, contract=CONTRACT):
    return Client(
        Destination("http://vendor", receiver.keys),
        contract=contract,
        key=sender or key(),
        crypto=Crypto.CLASSIC,
        transport=Wire(receiver),
        clock=FakeClock(),
    )


def records_at(receiver, stamps=range(1 << 40)):
    with receiver.service.database.reading() as connection:
        return sorted(text_of(lines.records_stamped(connection, CONTRACT, stamps)))


async def test_records_are_receipted_stored_once_and_fetched_but_are_not_lines(receiver):
    batch = text_of([LINES[0], RECORDS[0], *LINES[1:], RECORDS[1]])
    first, again = [(await client(receiver).upload_some(batch)).receipt for _ in range(2)]
    assert (first.new, again.new, again.repeated) == (5, 0, 5)
    assert receiver.stored() == text_of(LINES)
    assert await client(receiver).fetch(holdings_of(RECORDS)) == text_of(RECORDS)
    with receiver.service.database.reading() as connection:
        assert list(lines.lines_stamped(connection, CONTRACT, range(1 << 40))) == LINES
        assert list(lines.all_records(connection, CONTRACT)) == text_of(RECORDS)


@pytest.mark.parametrize("padding", [0, 500], ids=["in this process", "in a worker"])
async def test_a_record_is_checked_as_a_line_is(receiver, padding):
    receiver.add_contract(key("old").public)
    with receiver.service.database.writing() as connection:
        contracts.revoke_key(connection, CONTRACT, key("old").public.fingerprint, since=MARCH_5)
    good = RECORDS[0].text
    expected = {
        good.replace("site-1", "site-2"): "bad signature",
        record(signer=key("stranger")).text: "bad signature",
        record(signer=key("old")).text: "signed by a revoked key",
        record(contract="OTHER").text: "unknown contract",
        good[:-41]: "cut short",
        good.replace('"slot":600', '"slot":0'): "not a coverage record",
        good.replace('"version":1', '"version":2'): "from a later version of meterd",
    }
    batch = [*expected, good, *[LINES[0].text] * padding]
    receipt = (await client(receiver).upload_some(batch)).receipt
    assert [rejection.reason for rejection in receipt.rejected] == list(expected.values())
    assert records_at(receiver) == [good]


async def test_two_records_with_one_counter_are_both_kept(receiver):
    rivals = text_of([record(1, 1, 2), record(1, 1, 3)])
    assert (await client(receiver).upload_some(rivals)).receipt.conflicts == 1
    assert records_at(receiver) == sorted(rivals)


def test_a_record_is_found_by_any_second_that_it_covers(receiver):
    days, later = record(1, 1, 5 * 144), record(2, 1000, 1000)
    receiver.add(days, later)
    end = MARCH_5 + 5 * 86400
    assert records_at(receiver, range(end - 1, end)) == [days.text]
    assert records_at(receiver, range(MARCH_5 + 1)) == [days.text]
    assert records_at(receiver, range(MARCH_5)) == records_at(receiver, range(end, end + 9)) == []


async def test_a_released_site_is_told_of_no_records(receiver):
    receiver.add(*LINES, *RECORDS)
    site = client(receiver)
    assert await site.holdings(HoldingsQuery({}, OURS)) == holdings_of(LINES)
    answer = await site.ask(HoldingsQuery({}, OURS, coverage=True))
    assert (answer.streams, answer.coverage) == (holdings_of([*LINES, *RECORDS]), True)


async def test_a_digest_matches_only_while_both_sides_hold_the_same(receiver):
    async def agrees(held, origin=OURS):
        rows = ["|".join((*name, str(counters))) for name, counters in holdings_of(held).items()]
        query = HoldingsQuery({}, coverage=True, summary=Summary(holdings_digest(rows), origin))
        return (await client(receiver).ask(query)).same

    receiver.add_contract(key().public, contract="RENEWED")
    ours = [*LINES, *RECORDS, line(1, contract="RENEWED")]
    receiver.add(*ours)
    receiver.add_contract(key("neighbour").public)
    neighbour = line(1, instance="neighbour", signer=key("neighbour"))
    await client(receiver, key("neighbour")).upload_some([neighbour.text])
    assert await agrees(ours)
    for lacking in ours:
        assert not await agrees([item for item in ours if item is not lacking])
    assert not await agrees([*ours, line(4)])

    clone = line(1, instance="clone", mac="02:00:00:00:00:09")
    receiver.add(clone)
    assert await agrees(ours)
    assert await agrees([*ours, clone])

    assert await agrees([*ours, clone, neighbour], Origin())
    assert not await agrees([], Origin())
    assert await agrees([], Origin(keys=()))
    assert not await agrees([], Origin(keys=tuple(map(str, range(70_000)))))


async def test_a_caller_gets_the_statements_that_it_lacks_of_its_own_contracts(receiver):
    receiver.add_contract(key("rival").public, contract="RIVAL")
    with receiver.service.database.writing() as connection:
        for contract, text in [(CONTRACT, "may"), ("RIVAL", "theirs"), *[(CONTRACT, "june")] * 2]:
            delivery.add_relayed_statement(connection, contract, text)
        for contract in (CONTRACT, "RIVAL"):
            contracts.add_key(connection, contract, key("relay").public, now=0, relay=True)

    async def given(caller, held):
        return (await caller.ask(HoldingsQuery({}, statements=held))).statements

    site = client(receiver)
    assert await given(site, ()) == ("may", "june")
    assert await given(site, (statement_id("may"),)) == ("june",)
    assert await given(site, None) == ()
    assert await given(client(receiver, key("relay"), "RIVAL"), ()) == ("theirs",)


async def test_the_loader_takes_records_and_counts_them_apart(portal):
    files = {"audit_log.txt": text_of(LINES), "coverage_log.txt": text_of(RECORDS)}
    export = zipped({name: log(texts, "\r\n") for name, texts in files.items()})
    await portal.upload([RECORDS[0].text])
    result = await portal.load(("usage.zip", export))
    assert (result["new"], result["repeated"], result["discarded"]) == (3, 0, 0)
    assert result["records"] == {"new": 1, "repeated": 1, "conflicts": 0}
    assert json.loads(result["receipt"].rpartition("|")[0])["records"] == result["records"]
    assert records_at(portal) == sorted(text_of(RECORDS))


async def test_the_loader_page_offers_its_own_contracts_statements(portal):
    browser, address = portal.visitor(), f"{portal.loader}/statements.txt"
    assert address not in (await browser.get(portal.loader)).text
    portal.add_contract(contract="RIVAL")
    with portal.service.database.writing() as connection:
        for contract, text in ((CONTRACT, "may"), ("RIVAL", "theirs"), (CONTRACT, "june")):
            delivery.add_relayed_statement(connection, contract, text)
    assert f'href="{address}"' in (await browser.get(portal.loader)).text
    assert (await browser.get(address)).text == "may\njune\n"
    assert (await portal.load(("a.txt", text_of(LINES))))["statements"] == ["may", "june"]
    portal.new_loader()
    assert (await browser.get(address)).status == 404
    assert portal.loader.rpartition("/")[2] not in str(portal.heard.events)
