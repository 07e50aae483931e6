"""add-app, set-app, apps and verify-ledger."""

import json

import pytest

from meterd.receiver.ledger.entry import OWN_CHAIN
from tests.receiver.ledger.bench import Client, as_administrator, basic, search
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import key
from tests.support.parties import Vendor


@pytest.fixture
def vendor(tmp_path):
    return Vendor(None, tmp_path / "receiver")


@pytest.fixture
def service(vendor):
    with vendor.opened() as opened:
        yield opened


@pytest.fixture
def run(command, vendor):
    return lambda name, *args, **how: command(
        "receiver", name, "--conf", vendor.folder, *args, **how
    )


def client_of(http, printed):
    given = json.loads(printed.out)
    assert given.keys() == {"applicationId", "organizationId", "secret"}
    headers = {"Authorization": basic(given["organizationId"], given["secret"])}
    return Client(
        http, given["applicationId"], headers | {"Application-Id": given["applicationId"]}
    )


async def test_credentials_work_until_replaced_and_are_stored_nowhere(run, vendor, service, http):
    first = run("add-app", "billing")
    old = client_of(http, first)
    await old.log("simple")
    (public := vendor.folder / "billing.pem").write_text(key().public.pem(), "utf-16")
    new = client_of(http, run("set-app", "billing", "--new-secret", "--key", public))
    await old.log("simple", expect=401)
    await new.log("simple")
    assert run("apps").out == f"{old.id}  billing, with a key\n"
    run("set-app", "billing", "--no-key")
    await new.log("simple")
    assert [entry["signatureCheck"] for entry in await new.search()] == [None, "MISSING", None]
    changes = search(service, OWN_CHAIN, "params.name:billing")
    assert [entry.draft.action for entry in changes] == ["APP_UPDATE", "APP_UPDATE", "APP_CREATE"]
    assert json.loads(first.out)["secret"] not in repr(changes)
    assert json.loads(first.out)["secret"] not in (vendor.folder / "trail.log").read_text()


def test_mistakes_are_refused_with_their_mend(run, service, vendor):
    run("add-app", "billing")
    as_administrator(service, "UPDATE ledger_applications SET public_key = 'planted'")
    for args, cause in [
        (("add-app", "billing"), "is taken"),
        (("add-app", "receiver"), "is taken"),
        (("add-app", "a\nb"), "printable characters"),
        (("add-app", "crm", "--key", vendor.folder / "receipt_key.pem"), "holds a private key"),
        (("set-app", "crm", "--no-key"), 'no application "crm"'),
        (("set-app", "billing"), "give --key"),
        (("set-app", "billing", "--new-secret"), "was altered in the database"),
    ]:
        assert cause in run(*args, expect=2).err
    run("verify-ledger", expect=1)
    run("set-app", "billing", "--new-secret", "--no-key")
    run("verify-ledger")


async def test_verification_locates_a_fault_until_it_is_accepted(run, service, http):
    billing = client_of(http, run("add-app", "billing"))
    ids = [(await billing.log("simple", "paid"))["logEntryId"] for _ in range(3)]
    assert run("verify-ledger").out == "receiver: 1 entry, intact\nbilling: 3 entries, intact\n"
    as_administrator(service, "UPDATE ledger_entries SET details = '' WHERE position = 2")
    assert f"BROKEN\n  entry 2 ({ids[1]}): altered" in run("verify-ledger", expect=1).out
    _, report = json.loads(run("verify-ledger", "--json", expect=1).out)
    assert [(fault["first"], fault["entry"]) for fault in report["faults"]] == [(2, ids[1])]
    run("verify-ledger", "--accept")
    assert "no new fault\n  accepted: entry 2" in run("verify-ledger").out
    assert search(service, OWN_CHAIN, "params.accepted_faults:1")
