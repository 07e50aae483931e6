"""The Audit Log Loader, as a script and a browser meet it."""

import gzip
import hashlib
import json

import pytest

from meterd.formats.receipt import Receipt
from meterd.receiver.settings import LoaderSettings
from meterd.trail.events import Kind
from tests.support.archives import log, zipped
from tests.support.lines import CONTRACT, key, line, texts
from tests.support.portal import form_of

LINES = texts(range(1, 7))


async def test_each_line_is_new_repeated_or_discarded_with_its_reason(
    open_portal, database_location
):
    portal = await open_portal(database_location)
    await portal.upload(LINES[:2])
    foreign = texts([1], contract="OTHER")
    bad = ["Report", LINES[5][:-40], *texts([9], signer=key("stranger")), *foreign]
    inner = zipped({"week 2.gz": gzip.compress(log([*LINES[3:5], *bad], "\r\n", "utf-16"))})
    result = await portal.load(
        ("audit_log.txt", LINES[1:4]),
        ("audit_log.txt", [line(1, "5.00").text]),
        ("all.zip", zipped({"inner.zip": inner})),
    )
    counts = [result[name] for name in ("new", "repeated", "conflicts", "discarded")]
    assert counts == [4, 2, 1, 4]
    assert [(one["file"], one["new"]) for one in result["files"]] == [
        ("audit_log.txt", 2),
        ("audit_log (2).txt", 1),
        ("all.zip/inner.zip/week 2.gz", 1),
    ]
    assert [(run["first"], run["reason"]) for run in result["discards"]] == [
        (3, "not an audit line"),
        (4, "cut short"),
        (5, "bad signature"),
        (6, "unknown contract"),
    ]
    assert sorted(portal.stored()) == sorted([*LINES[:5], line(1, "5.00").text])


async def test_the_receipt_is_signed_and_names_each_file(portal):
    signed = (await portal.load(("a.txt", LINES)))["receipt"]
    receipt = Receipt.read(signed, portal.keys.signing)
    assert (receipt.contract, receipt.new) == (CONTRACT, 6)
    files = json.loads(signed.rpartition("|")[0])["files"]
    assert files == [hashlib.sha256(log(LINES)).hexdigest()]


async def test_a_damaged_zip_is_named_and_the_other_files_count(portal):
    result = await portal.load(("cut.zip", zipped({"a": log(LINES)})[:40]), ("b.txt", LINES[:1]))
    (unreadable,) = result["unreadable"]
    assert (unreadable["file"], result["new"]) == ("cut.zip", 1)
    assert "damaged" in unreadable["cause"]


async def test_a_url_takes_only_its_own_contract_even_under_a_shared_key(portal):
    portal.add_contract(key().public, contract="OTHER")
    result = await portal.load(("a.txt", LINES), at=portal.new_loader("OTHER"))
    assert (result["new"], result["discarded"], portal.stored()) == (0, 6, [])


async def test_a_replaced_url_stops_working_and_no_url_reaches_the_trail(portal):
    old, new = portal.loader, portal.new_loader()
    assert (await portal.script.post(old, form_of(("a.txt", LINES)))).status == 404
    assert (await portal.load(("a.txt", LINES), at=new))["new"] == 6
    assert (len(portal.heard.of(Kind.NOT_FOUND)), len(portal.heard.of(Kind.MANUAL_LOAD))) == (1, 2)
    for url in (old, new):
        assert url.rpartition("/")[2] not in str(portal.heard.events)


@pytest.mark.parametrize("chunked", [None, True])
async def test_too_large_a_load_stores_nothing(open_portal, chunked):
    portal = await open_portal(loader=LoaderSettings(max_size=1000))
    form = form_of(("a.txt", LINES))
    reply = await portal.script.ask("POST", portal.loader, data=form, chunked=chunked)
    assert (reply.status, portal.stored()) == (413, [])
    assert "may hold 1,000 bytes" in reply.text


async def test_loads_are_limited_by_the_hour(open_portal):
    portal = await open_portal(loader=LoaderSettings(loads_per_hour=1))
    await portal.load(("a.txt", LINES[:1]))
    reply = await portal.script.post(portal.loader, form_of(("a.txt", LINES)))
    assert (reply.status, reply.headers["Retry-After"]) == (429, "3600")
    portal.clock.advance(3600)
    assert (await portal.load(("a.txt", LINES)))["new"] == 5


@pytest.mark.parametrize(
    ("body", "kind", "status", "cause"),
    [
        (b"lines", "text/plain", 415, "send the files as a form"),
        (b"--x\r\nrubbish", "multipart/form-data; boundary=x", 400, "malformed"),
        (b"", "multipart/form-data", 400, "malformed"),
        (b"--x--\r\n", "multipart/form-data; boundary=x", 400, "no file was sent"),
    ],
)
async def test_a_bad_form_is_told_why(portal, body, kind, status, cause):
    reply = await portal.script.post(portal.loader, body, {"Content-Type": kind})
    assert reply.status == status
    assert cause in reply.text
