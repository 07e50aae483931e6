"""Real receivers behind a real PgBouncer, and through the promotion of a real standby."""

import asyncio
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import aiohttp
import pytest

from meterd.base.secret import Secret
from meterd.config.keyfiles import read_receiver_keys
from meterd.db.database import Database, ReadOnlyError
from meterd.formats.envelope import Call
from meterd.formats.receipt import Receipt
from meterd.formats.statement import Statement
from meterd.receiver.store import contracts
from tests.support.commands import command_fixture
from tests.support.lines import CONTRACT, texts
from tests.support.parties import Vendor
from tests.support.portal import PASSWORD, Visitor, sealed
from tests.support.postgres import running_postgres
from tests.support.programs import free_port, wait_until

__all__ = ["command_fixture"]

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(url, body=None, headers=None):
    try:
        with _DIRECT.open(urllib.request.Request(url, body, headers or {}), timeout=60) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def upload(vendor, batch):
    envelope = sealed(batch, read_receiver_keys(vendor.public_key))
    return ask(vendor.url.rstrip("/") + Call.UPLOAD.path, envelope.body, envelope.headers)


@pytest.mark.parametrize("mode", ["transaction", pytest.param("session", marks=pytest.mark.slow)])
async def test_everything_works_behind_pgbouncer_with_no_setting(
    programs, tmp_path, postgres, command, mode
):
    direct = postgres.new_database().value
    pooled = direct.replace(f":{postgres.port}/", f":{postgres.pgbouncer(mode)}/")
    with ThreadPoolExecutor() as threads:  # All of them migrate the empty database at once.
        list(threads.map(lambda _: Database(Secret(pooled)).close(), range(3)))
    vendors = [Vendor(programs, tmp_path / name, database=pooled) for name in "ab"]
    vendors[0].add_contract()
    await asyncio.gather(*(asyncio.to_thread(vendor.start) for vendor in vendors))

    # With 8 instances, one transaction repeats its statements often enough to have them prepared.
    def of_each(counters):
        return [text for name in "abcdefgh" for text in texts(counters, instance=name)]

    batches = [of_each([first, first + 1]) for first in range(1, 9)]
    replies = await asyncio.gather(
        *(asyncio.to_thread(upload, vendor, batch) for batch in batches for vendor in vendors)
    )
    assert {status for status, _ in replies} == {200}
    signing = read_receiver_keys(vendors[0].public_key).signing
    assert sum(Receipt.read(text, signing).new for _, text in replies) == 8 * 9
    assert sorted(vendors[1].stored()) == sorted(of_each(range(1, 10)))

    def run(*words):
        return command("receiver", *words, "--conf", vendors[0].folder).out

    (tmp_path / "password").write_text(PASSWORD)
    run("add-user", "staff", "--staff", "--password-file", tmp_path / "password")
    jar = aiohttp.CookieJar(unsafe=True)
    async with aiohttp.ClientSession(vendors[1].url, cookie_jar=jar) as session:
        visitor = Visitor(session)
        await visitor.log_in()
        assert (await visitor.get("/contract", id=CONTRACT)).column("Mean") == ["8.00"]
        assert "UPLOAD" in (await visitor.get("/ledger", q="upload")).text
    run("close-month", "2026-03", "--force")
    assert Statement.read(run("statement", CONTRACT, "2026-03"), signing).sessions.peak == 8
    run("verify-ledger")
    for vendor in vendors:
        assert "ERROR" not in vendor.program.output


def test_the_receiver_says_that_it_is_on_a_standby_and_finds_the_new_primary(
    programs, tmp_path, command
):
    with running_postgres() as first, running_postgres(primary=first) as second:
        first.sql("CREATE DATABASE usage")
        hosts = ",".join(f"127.0.0.1:{server.port}" for server in (second, first))
        metrics = f"127.0.0.1:{free_port()}"
        database = f"postgresql://meterd@{hosts}/usage"
        vendor = Vendor(programs, tmp_path / "vendor", database=database, metrics_listen=metrics)
        vendor.add_contract().start()
        assert upload(vendor, texts([1]))[0] == 200

        first.stop()  # It first sends the standby all that it has.
        for status, text in (ask(f"{vendor.url}healthz"), upload(vendor, texts([2]))):
            assert status == 503
            assert "read-only, as a standby is" in text
            assert str(second.port) not in text
        assert "database_up 0.0" in ask(f"http://{metrics}/metrics")[1]
        assert vendor.stored() == texts([1])

        pooled = f"postgresql://meterd@127.0.0.1:{second.pgbouncer()}/usage"
        with closing(Database(Secret(pooled))) as behind_pgbouncer:
            with pytest.raises(ReadOnlyError), behind_pgbouncer.writing():
                pass
            second.promote()
            with behind_pgbouncer.writing() as connection:
                assert contracts.add_contract(connection, "LATER", now=0)
        assert ask(f"{vendor.url}healthz") == (200, "ok\n")
        assert upload(vendor, texts([2]))[0] == 200
        assert vendor.stored() == texts([1, 2])
        vendor.program.stop()
        command("receiver", "verify-ledger", "--conf", vendor.folder)


def test_connections_to_a_primary_that_turns_read_only_move_to_the_new_one():
    with running_postgres() as first, running_postgres(primary=first) as second:
        address = f"postgresql://meterd@127.0.0.1:{first.port},127.0.0.1:{second.port}/postgres"
        with closing(Database(Secret(address))) as database:
            migrated = "SELECT to_regclass('contracts')"
            wait_until(lambda: second.sql(migrated), "the standby to catch up")
            first.sql("ALTER SYSTEM SET default_transaction_read_only = on")
            first.sql("SELECT pg_reload_conf()")
            wait_until(lambda: first.sql("SHOW transaction_read_only") == "on", "the setting")
            second.promote()
            with database.writing() as connection:
                contracts.add_contract(connection, CONTRACT, now=0)
        assert second.sql("SELECT id FROM contracts") == CONTRACT
