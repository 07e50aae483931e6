"""The commands with which the vendor manages contracts, keys, loaders and users."""

import json
import sqlite3
from contextlib import closing

import pytest

from meterd.receiver.passwords import password_matches
from meterd.receiver.settings import WebSettings, read_settings
from meterd.receiver.store import loaders, users
from tests.support.lines import CONTRACT, key
from tests.support.parties import Vendor
from tests.support.trail import msgids

PASSWORD = "correct horse battery"


@pytest.fixture
def vendor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "key.txt").write_text(key().public.pem())
    (tmp_path / "password.txt").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
    return Vendor(None, tmp_path / "vendor")


@pytest.fixture
def run(command, vendor):
    return lambda words, expect=0: command(
        "receiver", *words.split(), "--conf", vendor.folder, expect=expect
    )


def recorded(vendor):
    return [kind for kind in msgids(trail_of(vendor).splitlines()) if "CHAIN" not in kind][::2]


def trail_of(vendor):
    return (vendor.folder / "trail.log").read_bytes()


def test_contracts_and_keys_are_added_changed_and_listed(run, vendor):
    fingerprint = key().public.fingerprint
    run(f"add-contract {CONTRACT} --key key.txt --limit 5 --password-file password.txt")
    run(f"set-contract {CONTRACT} --no-limit --expires 2027-01-31")
    assert json.loads(run("contracts --json").out) == [
        {"contract": CONTRACT, "limit": None, "expires": "2027-01-31", "online": True}
    ]
    run(f"revoke-key {CONTRACT} {fingerprint} --since 2026-03-05")
    listed = run(f"keys {CONTRACT}").out
    assert listed.startswith(fingerprint)
    assert listed.endswith("revoked from 2026-03-05T00:00:00Z\n")
    assert recorded(vendor) == ["CONTRACT_CREATE", "KEY_ADD", "CONTRACT_UPDATE", "KEY_REVOKE"]
    assert PASSWORD.encode() not in trail_of(vendor)


def test_there_is_no_user_until_one_is_added_and_passwords_are_hashed(run, vendor):
    vendor.add_contract()
    assert run("users").out == ""
    run("add-user Ops --staff --password-file password.txt")
    with vendor.opened() as service, service.database.writing() as connection:
        user = users.find_user(connection, "ops")
        cookie, _ = users.begin_login(connection, user, now=0, seconds=60)
    assert password_matches(PASSWORD.encode(), user.password)
    assert not any(PASSWORD.encode() in f.read_bytes() for f in vendor.folder.glob("*.*"))

    run(f"set-user ops --contract {CONTRACT}")
    assert run("users").out.startswith(f"ops: sees contract {CONTRACT}")
    with vendor.opened() as service, service.database.reading() as connection:
        assert users.find_login(connection, cookie, now=0) is None
    run("remove-user ops")
    assert run("users").out == ""
    assert recorded(vendor) == ["USER_CREATE", "USER_UPDATE", "USER_DELETE"]


def test_a_loader_url_is_printed_once_and_can_be_revoked(run, vendor):
    def contract_of(secret):
        with vendor.opened() as service, service.database.reading() as connection:
            return loaders.contract_of_loader(connection, secret)

    vendor.add_contract().configure(public_url="https://usage.example.com/")
    url = run(f"add-loader {CONTRACT}").out.strip()
    secret = url.removeprefix(f"https://usage.example.com{loaders.PATH}")
    assert contract_of(secret) == CONTRACT
    assert not any(secret.encode() in f.read_bytes() for f in vendor.folder.glob("*.*"))
    run(f"revoke-loader {CONTRACT}")
    assert contract_of(secret) is None


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("export NONE", '"NONE"'),
        ("figures NONE", '"NONE"'),
        ("add-loader NONE", '"NONE"'),
        ("add-contract a|b", "a|b"),
        ("add-contract A --key password.txt", "password.txt"),
        ("add-user ops --contract NONE --password-file password.txt", '"NONE"'),
        ("add-user ops --password-file password.txt", "either --staff or --contract"),
        ("add-user ops --staff --password-file key.txt", "one line of 12"),
        ("remove-user ops", 'no user "ops"'),
        ("copy-database key.txt", "set it to the postgresql:// URL first"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, words, cause):
    assert cause in run(words, expect=2).err
    assert run("contracts").out + run("users").out == ""


def test_a_copy_refuses_a_foreign_file_and_a_database_in_use(run, vendor, postgres):
    with closing(sqlite3.connect("foreign.db")) as foreign:
        foreign.execute("CREATE TABLE notes (text)")
    vendor.configure(database=postgres.new_database().value)
    assert "not a receiver's database" in run("copy-database foreign.db", expect=2).err
    vendor.add_contract()
    assert "is in use" in run("copy-database vendor/receiver.db", expect=2).err


def test_init_writes_its_options_once_and_then_says_what_it_did_not_change(command, vendor):
    (vendor.folder / "receiver.yaml").unlink()
    init = ("receiver", "init", vendor.folder, "--listen", "[::]:80")
    for _ in range(2):
        command(*init, "--url", "https://usage.example.com/")
    assert "did not change public_url;" in command(*init, "--url", "http://other", expect=1).err
    assert "has a path" in command(*init, "--url", "http://other/usage", expect=2).err
    settings = read_settings(vendor.folder)
    assert (settings.listen, settings.url) == (("::", 80), "https://usage.example.com")


def test_the_shipped_settings_are_the_defaults(vendor):
    assert read_settings(vendor.folder).web == WebSettings()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"database": "mysql://host/db"}, "database is of an unknown kind"),
        ({"trusted_proxies": ["proxy"]}, 'trusted_proxies holds "proxy"'),
        ({"mail": {"host": "localhost"}}, "mail.from"),
        ({"mail": {"host": "h", "from": "a@example.com", "user": "u"}}, "mail.password"),
        ({"public_url": "https://example.com/usage"}, "public_url has a path"),
        ({"pages": {"login_lasts": "1M"}}, "months"),
        ({"pagse": {"name": "x"}}, "pages"),
    ],
)
def test_a_wrong_setting_gets_one_line(run, vendor, settings, cause):
    vendor.configure(**settings)
    (message,) = run("contracts", expect=2).err.splitlines()
    assert "receiver.yaml:" in message
    assert cause in message
