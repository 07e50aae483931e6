"""The receiver's trail in its own chain, and the entry that a receipt names."""

import contextlib
from unittest import mock

import pytest

from meterd.errors import ConfigError, StorageError, UploadError
from meterd.formats.receipt import Receipt
from meterd.formats.signed import read_statement
from meterd.ledger import sink as sinks
from meterd.ledger.entry import SYSTEM_CHAIN
from meterd.ledger.sink import LedgerSink
from meterd.trail.events import Context, Kind, Point
from tests.support.clock import FakeClock
from tests.support.exchange import WiredLicensee
from tests.support.ledger import Client, as_administrator, search, serving
from tests.support.lines import CONTRACT, key, texts
from tests.support.programs import wait_until
from tests.support.wire import Receiver


@pytest.fixture
def trail(service):
    service.trail.sinks.append(LedgerSink(service.ledger))
    return service.trail


@pytest.fixture
def receiver(database_location):
    made = Receiver(database_location, FakeClock())
    made.add_contract(key().public)
    made.service.trail.sinks.append(LedgerSink(made.service.ledger))
    with contextlib.closing(made.service):
        yield made


@pytest.fixture
def licensee(tmp_path, receiver, clock):
    return WiredLicensee(tmp_path / "site", receiver, clock)


def entered(service, query=""):
    service.trail.close()
    return search(service, SYSTEM_CHAIN, query)[::-1]


def receipt_of(licensee, receiver):
    (text,) = licensee.folder.receipts.read_text().splitlines()
    return Receipt.read(text, receiver.keys.signing)


async def test_licensee_can_ask_whether_a_receipt_is_still_in_the_chain(receiver, licensee):
    service = receiver.service
    await licensee.send(texts([1, 2, 3]))
    receipt = receipt_of(licensee, receiver)
    service.trail.record(Kind.USER_CREATE, Point.OUTPUT)
    upload, other = entered(service, "NOT action:SYNC")
    assert (upload.id, upload.hash) == (receipt.ledger_entry, receipt.ledger_hash)
    assert (upload.draft.entity_id, upload.draft.actor_id) == (CONTRACT, key().public.fingerprint)
    assert upload.draft.parameters.items() >= {"batch": receipt.batch, "new": "3"}.items()

    async with serving(service) as http:

        async def ask(digest):
            return await Client(http, "", {}).call("GET", f"/api/verify-receipt?hash={digest}")

        answer = await ask(receipt.ledger_hash)
        statement = read_statement("ledger check", answer["statement"], receiver.keys.signing)
        assert (answer["failure"], statement.get("hash", str)) == (None, receipt.ledger_hash)
        assert (await ask(other.hash))["failure"] == "HASH_NOT_FOUND"
        for change, failure in (
            ("UPDATE ledger_entries SET entity_id = 'OTHER'", "HASH_MISMATCH"),
            ("DELETE FROM ledger_entries", "HASH_NOT_FOUND"),
        ):
            as_administrator(service, change)
            answer = await ask(receipt.ledger_hash)
            assert (answer["failure"], answer["statement"]) == (failure, None)


async def test_only_a_committed_upload_is_entered_as_done(receiver, licensee):
    licensee.wire.faults = {0: "database fails", 1: "request doubled"}
    with pytest.raises(UploadError):
        await licensee.send(texts([1]))
    await licensee.uploader().upload()
    found = entered(receiver.service, "action:UPLOAD")
    assert [entry.id for entry in found if "new" in entry.draft.parameters] == [
        receipt_of(licensee, receiver).ledger_entry
    ]
    others = [entry.draft.parameters for entry in found if "new" not in entry.draft.parameters]
    assert [(p.get("error"), p.get("replayed")) for p in others] == [
        ("disk full", None),
        (None, "True"),
    ]


def test_action_becomes_one_entry_with_its_input_and_outcome(service, trail):
    context = Context(tenant_identification=CONTRACT, user_id="0", user_name="ro\0t\udcff")
    with trail.action(Kind.CONTRACT_UPDATE, context, limit=5) as outputs:
        outputs.update(was=3)
    with pytest.raises(ConfigError), trail.action(Kind.KEY_ADD, context):
        raise ConfigError("no such contract")
    trail.record(Kind.EXPORT, Point.INPUT, context)
    changed, failed, unfinished = (entry.draft for entry in entered(service))
    assert (changed.action, changed.entity_id) == ("CONTRACT_UPDATE", CONTRACT)
    assert changed.actor_name == r"ro\0t\udcff"
    assert changed.parameters.items() >= {"limit": "5", "was": "3"}.items()
    assert (failed.details, failed.parameters["error"]) == (
        "Add a key (failed)",
        "no such contract",
    )
    assert unfinished.details == "Export lines (no end seen)"


def test_event_may_be_recorded_inside_a_transaction(service, trail):
    with service.database.writing():
        trail.record(Kind.KEY_ADD, Point.OUTPUT)
    wait_until(lambda: search(service, SYSTEM_CHAIN, "action:KEY_ADD"), "the entry")


def test_flood_does_not_fill_the_database_or_crowd_out_real_events(service, trail):
    for _ in range(5000):
        stranger = Context(request_ip="192.0.2.9", request_path="/" + "x" * 190)
        trail.record(Kind.NOT_FOUND, Point.EXCEPTION, stranger)
        trail.record(Kind.SYNC, Point.OUTPUT, Context(request_ip="192.0.2.9", user_id="overheard"))
    trail.record(Kind.CONTRACT_CREATE, Point.OUTPUT)
    *flood, real, summary = (entry.draft for entry in entered(service))
    assert len(flood) == 200 + 10
    assert real.action == "CONTRACT_CREATE"
    assert (summary.action, summary.parameters["count"]) == ("SUPPRESSED", "4800")


def test_events_wait_out_a_failing_database_and_losses_are_owned_up_to(service, trail, monkeypatch):
    monkeypatch.setattr(sinks, "_MAX_WAITING_EVENTS", 3)
    monkeypatch.setattr(sinks, "_RETRY_SECONDS", 0.01)
    with mock.patch.object(service.database, "writing", side_effect=StorageError("it is down")):
        for number in range(5):
            trail.record(Kind.USER_CREATE, Point.OUTPUT, number=number)
        (problem,) = wait_until(trail.problems, "the problem")
    assert "it is down" in problem
    wait_until(lambda: not trail.problems(), "recovery")
    *kept, gap = (entry.draft for entry in entered(service))
    assert [draft.parameters["number"] for draft in kept] == ["0", "1", "2"]
    assert (gap.action, gap.parameters["count"], trail.dropped()) == ("TRAIL_GAP", "2", 2)
