"""Real receivers: two on one database, the move to PostgreSQL, and TLS."""

import asyncio
import json
import shutil
import signal

import aiohttp
import pytest

from meterd.base.tls import client_context
from meterd.config.keyfiles import read_receiver_keys
from meterd.formats.envelope import Call
from meterd.formats.receipt import Receipt
from tests.support.lines import CONTRACT, texts
from tests.support.openssl import make_authority
from tests.support.parties import Licensee, Vendor
from tests.support.portal import PASSWORD, Visitor, sealed


async def test_two_receivers_share_lines_and_logins(programs, tmp_path, postgres):
    database = postgres.new_database().value
    vendors = [Vendor(programs, tmp_path / name, database=database) for name in "ab"]
    vendors[0].add_contract()
    await asyncio.gather(*(asyncio.to_thread(vendor.start) for vendor in vendors))
    keys = read_receiver_keys(vendors[0].public_key)
    batches = [
        texts(range(first, first + 100), instance=instance)
        for instance in ("one", "two")
        for first in (1, 51, 101)
    ]
    envelopes = [sealed(batch, keys) for batch in batches * 2]
    jar = aiohttp.CookieJar(unsafe=True)
    async with (
        aiohttp.ClientSession(vendors[0].url, cookie_jar=jar) as one,
        aiohttp.ClientSession(vendors[1].url, cookie_jar=jar) as other,
    ):
        visitors = Visitor(one), Visitor(other)
        replies = await asyncio.gather(
            *(v.post(Call.UPLOAD.path, e.body, e.headers) for e in envelopes for v in visitors)
        )
        assert [reply.text for reply in replies[::2]] == [reply.text for reply in replies[1::2]]
        assert sum(Receipt.read(reply.text, keys.signing).new for reply in replies[::2]) == 400
        assert sorted(vendors[1].stored()) == sorted({t for batch in batches for t in batch})

        add_user = ("add-user", "staff", "--staff", "--password-file", "/dev/stdin")
        vendors[0].run(*add_user, input=PASSWORD)
        await visitors[0].log_in()
        assert (await visitors[1].get("/contract", id=CONTRACT)).column("Mean") == ["2.00"]


def test_a_store_moves_to_postgresql_and_goes_on_there(programs, tmp_path, postgres):
    vendor = Vendor(programs, tmp_path / "vendor").add_contract().start()
    site = Licensee(programs, tmp_path / "site", vendor)
    site.add_pending(texts([1, 2]))
    site.run("upload")
    vendor.program.stop()

    vendor.configure(database=postgres.new_database().value)
    assert "lines: 2 rows" in vendor.run("copy-database", vendor.folder / "receiver.db").stdout
    (vendor.folder / "receiver.db").unlink()
    vendor.start()
    site.add_pending(texts([1], instance="later"))
    assert site.run("upload").stdout == "uploaded 1 line\n"
    assert vendor.stored() == texts([1, 2]) + texts([1], instance="later")
    (month,) = json.loads(vendor.run("figures", "--json", CONTRACT).stdout)
    assert (month["peak"], month["mean"]) == (2, 1.5)
    vendor.run("verify-ledger")


async def test_it_serves_tls_and_takes_a_new_certificate_at_sighup(programs, tmp_path):
    old, new = (make_authority(tmp_path / name) for name in ("old", "new"))
    files = {"cert_file": str(old / "server.pem"), "key_file": str(old / "server.key")}
    vendor = Vendor(programs, tmp_path / "vendor", tls=files).start()

    async def health(authority):
        trust = client_context(authority / "ca.pem", with_system=False)
        async with aiohttp.ClientSession(f"https://localhost:{vendor.port}") as session:
            return (await Visitor(session).ask("GET", "/healthz", ssl=trust)).text

    shutil.copy(new / "server.pem", old)
    vendor.program.send(signal.SIGHUP)
    vendor.program.wait_for_output("the old certificate stays in use")
    assert await health(old) == "ok\n"
    shutil.copy(new / "server.key", old)
    vendor.program.send(signal.SIGHUP)
    vendor.program.wait_for_output("reloaded the TLS certificate")
    assert await health(new) == "ok\n"
    with pytest.raises(aiohttp.ClientConnectorCertificateError):
        await health(old)
