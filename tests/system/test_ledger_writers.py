"""Two real receivers on one database, written to at once while both keep verifying it."""

import asyncio

from aiohttp import ClientSession

from meterd.base.secret import Secret
from meterd.formats.receipt import Receipt
from tests.support.ledger import Client, new_application, sha512
from tests.support.lines import texts
from tests.support.parties import Licensee, Vendor

WRITERS, ROUNDS = 8, 6


async def test_order_holds_across_two_receivers(programs, tmp_path, database_location):
    is_url = isinstance(database_location, Secret)
    database = database_location.value if is_url else str(database_location)
    vendors = [
        Vendor(programs, tmp_path / name, database=database, ledger={"verify_every": "0.05s"})
        for name in "ab"
    ]
    with vendors[0].add_contract().opened() as service:
        application, secret = new_application(service)
    await asyncio.gather(*(asyncio.to_thread(vendor.start) for vendor in vendors))
    sites = [Licensee(programs, tmp_path / f"site{n}", vendors[n]) for n in range(2)]

    async def upload(site):
        site.add_pending(texts([1, 2]))
        await asyncio.to_thread(site.run, "upload")

    async def keep_writing(client, name):
        replies = []
        for number in range(ROUNDS):
            item = {"actorData": {"actorId": name}, "actionData": {"details": str(number)}}
            replies.append(await client.log("batch", json=[item] * 3))
        return replies

    async with ClientSession(vendors[0].url) as one, ClientSession(vendors[1].url) as other:
        clients = [Client.of(http, application, secret) for http in (one, other)]
        writers = (keep_writing(clients[n % 2], f"w{n}") for n in range(WRITERS))
        *replies, _, _ = await asyncio.gather(*writers, *map(upload, sites))
        found = sorted(await clients[0].search(pageSize=1000), key=lambda entry: entry["position"])
        for site, client in zip(sites, clients[::-1], strict=True):
            receipt = Receipt.read(
                site.folder.receipts.read_text(), service.identity.public.signing
            )
            answer = await client.call("GET", f"/api/verify-receipt?hash={receipt.ledger_hash}")
            assert (answer["failure"], answer["auditLogEntryId"]) == (None, receipt.ledger_entry)

    assert [entry["position"] for entry in found] == list(range(1, 3 * WRITERS * ROUNDS + 1))
    previous = {"id": None, "hash": ""}
    for entry in found:
        content = "{actorId}{details}{timestamp}{applicationId}{entryType}".format(**entry)
        assert entry["hash"] == sha512(content + previous["hash"])
        assert entry["previousEntryId"] == previous["id"]
        previous = entry
    # No batch was split, and each writer's batches are in the order in which it sent them.
    for number, mine in enumerate(replies):
        ends = [entry["id"] for entry in found[2::3] if entry["actorId"] == f"w{number}"]
        assert ends == [reply["logEntryId"] for reply in mine]
    for vendor in vendors:
        assert vendor.program.stop() == 0
        assert "ERROR" not in vendor.program.output + (vendor.folder / "receiver.log").read_text()
