"""add-app, set-app, apps and verify-ledger."""

import json

import pytest

from meterd.ledger.entry import SYSTEM_CHAIN
from meterd.receiver.context import Identity, initialise, open_service
from meterd.receiver.settings import read_settings
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.ledger import Client, as_administrator, basic, search
from tests.support.lines import key
from tests.support.wire import small_identity


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Reading the private keys would be most of every command's time."""
    for method in ("read", "ensure"):
        monkeypatch.setattr(Identity, method, lambda _folder: small_identity())
    initialise(tmp_path / "receiver")
    return tmp_path / "receiver"


@pytest.fixture
def service(folder):
    with open_service(read_settings(folder)) as opened:
        yield opened


@pytest.fixture
def run(command, folder):
    return lambda name, *args, **how: command("receiver", name, "--conf", folder, *args, **how)


def client_of(http, printed):
    given = json.loads(printed.out)
    assert given.keys() == {"applicationId", "organizationId", "secret"}
    headers = {"Authorization": basic(given["organizationId"], given["secret"])}
    return Client(
        http, given["applicationId"], headers | {"Application-Id": given["applicationId"]}
    )


async def test_credentials_work_until_replaced_and_are_stored_nowhere(run, folder, service, http):
    first = run("add-app", "billing")
    old = client_of(http, first)
    await old.log("simple")
    (public := folder / "billing.pem").write_text(key().public.pem(), "utf-16")
    new = client_of(http, run("set-app", "billing", "--new-secret", "--key", public))
    await old.log("simple", expect=401)
    await new.log("simple")
    assert run("apps").out == f"{old.id}  billing, with a key\n"
    run("set-app", "billing", "--no-key")
    await new.log("simple")
    assert [entry["signatureCheck"] for entry in await new.search()] == [None, "MISSING", None]
    changes = search(service, SYSTEM_CHAIN, "params.name:billing")
    assert [entry.draft.action for entry in changes] == ["APP_UPDATE", "APP_UPDATE", "APP_CREATE"]
    assert json.loads(first.out)["secret"] not in repr(changes)
    assert json.loads(first.out)["secret"] not in (folder / "trail.log").read_text()


def test_mistakes_are_refused_with_their_fix(run, service, folder):
    run("add-app", "billing")
    (private := folder / "private.pem").write_text(key().pem())
    as_administrator(service, "UPDATE ledger_applications SET public_key = 'planted'")
    for args, cause in [
        (("add-app", "billing"), "is taken"),
        (("add-app", "receiver"), "is taken"),
        (("add-app", "a\nb"), "printable characters"),
        (("add-app", "crm", "--key", private), "holds a private key"),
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
    assert search(service, SYSTEM_CHAIN, "params.accepted_faults:1")
