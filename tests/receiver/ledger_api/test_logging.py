"""The logging routes, as a client of LogSentinel calls them."""

import base64
import json
from xml.etree import ElementTree

import pytest

from tests.support.clock import MARCH_5
from tests.support.ledger import Client, new_application, sha512
from tests.support.lines import key
from tests.support.openssl import openssl

NOW = MARCH_5 * 1000


@pytest.fixture
def sign(tmp_path):
    """With a key of 1024 bits, for which an audit line would take SHA-1."""
    (tmp_path / "key.pem").write_text(key().pem())
    return lambda text, digest="-sha256": base64.b64encode(
        openssl("dgst", digest, "-sign", tmp_path / "key.pem", given=text.encode())
    ).decode()


async def test_entry_keeps_all_that_was_sent(billing):
    first = await billing.log("simple", "started")
    reply = await billing.sending({"Audit-Log-Entry-Type": "DATABASE_QUERY"}).log(
        "u%2F1/UPDATE/%7BInvoice%7D/2026%2F7%2525"
        "?actorDisplayName=Zo%C3%AB&actorRoles=clerk,audit&actorRoles=admin&x=1&x=2&a+b=c%26d",
        '{"sum": 1.10}',
    )
    entry, simple = await billing.search()
    assert {name: value for name, value in entry.items() if value is not None} == {
        "id": reply["logEntryId"],
        "hash": reply["lastKnownHash"],
        "previousEntryId": first["logEntryId"],
        "position": 2,
        "timestamp": NOW,
        "applicationId": billing.id,
        "actorId": "u/1",
        "actorDisplayName": "Zoë",
        "actorRoles": ["clerk", "audit", "admin"],
        "action": "UPDATE",
        "entityType": "{Invoice}",
        "entityId": "2026/7%25",
        "entryType": "DATABASE_QUERY",
        "details": '{"sum": 1.10}',
        "additionalParams": {"x": "1,2", "a b": "c&d"},
        "ipAddress": "127.0.0.1",
        "hashVersion": 1,
        "timestampGroupSize": 1,
    }
    assert (simple["details"], simple["actorId"]) == ("started", None)
    assert simple["entryType"] == "BUSINESS_LOGIC_ENTRY"


async def test_client_can_recompute_the_chain(billing, service):
    suffix, body = "ann/PAY/Invoice/7?actorRoles=a,b&z=1&k=v", " \n\u00a0paid\t"
    first = await billing.log(suffix, body)
    service.clock.advance(1)
    second = await billing.log("bob/auth/LOGIN")
    service.clock.advance(1)
    content = f"anna,bPAY7Invoice\u00a0paid{NOW}{billing.id}BUSINESS_LOGIC_ENTRYz=1|k=v|"
    assert first["lastKnownHash"] == sha512(content)
    then = billing.sending({"Entry-Timestamp": str(NOW)})
    assert await then.call("POST", f"/api/getHashableContent/{suffix}", body) == content
    content = f"bobLOGIN{NOW + 1000}{billing.id}BUSINESS_LOGIC_ENTRY"
    assert second["lastKnownHash"] == sha512(content + first["lastKnownHash"])
    batch = [{"actorData": {"actorId": "cy"}}]
    assert await billing.call("POST", "/api/getHashableContent/batch", json=batch) == [
        f"cy{NOW + 2000}{billing.id}BUSINESS_LOGIC_ENTRY"
    ]
    assert len(await billing.search()) == 2


@pytest.mark.parametrize("path", ["/api/getHashableContent", "/api/getHashableContent/simple"])
async def test_a_simple_entrys_content_is_given_with_or_without_the_suffix(billing, path):
    content = await billing.call("POST", path, "paid")
    assert content == f"paid{NOW}{billing.id}BUSINESS_LOGIC_ENTRY"


async def test_details_may_be_any_text(billing):
    texts = ["", "not { json", "q83vEjRWeJA+/w==", "\ufeff請求書 😀\r\n\x1b", "word " * 50_000]
    for text in texts:
        await billing.log("simple", text.encode())
    latin = billing.sending({"Content-Type": "text/plain; charset=ISO-8859-1"})
    await latin.log("simple", b"caf\xe9")
    assert [entry["details"] for entry in await billing.search()] == ["café", *texts[::-1]]


async def test_batch_is_chained_in_order_and_keeps_numbers_as_written(billing):
    reply = await billing.log(
        "batch",
        """[{"actionData": {"action": "PAY", "entityId": 7, "entityType": "Invoice",
                            "entryType": "SYSTEM_EVENT", "details": {"sum": 12345678901234567.10}},
             "actorData": {"actorId": "ann", "actorDisplayName": "Ann", "actorRoles": ["a"]},
             "additionalParams": {"k": "v"}},
            {"actionData": {"details": "plain"}, "actorData": null}, {}]""",
    )
    third, second, first = await billing.search()
    assert reply == {"logEntryId": third["id"], "lastKnownHash": third["hash"]}
    assert (third["previousEntryId"], second["previousEntryId"]) == (second["id"], first["id"])
    assert (first["details"], second["details"]) == ('{"sum":12345678901234567.10}', "plain")
    names = "entityId", "entryType", "actorDisplayName", "actorRoles", "additionalParams"
    assert [first[name] for name in names] == ["7", "SYSTEM_EVENT", "Ann", ["a"], {"k": "v"}]


async def test_bad_request_says_why_and_stores_nothing(billing):
    def after_a_good_one(entry):
        return json.dumps([{"actionData": {"action": "GOOD"}}, entry])

    for suffix, body, status, cause in [
        ("ann/auth/DANCE", "", 400, 'the action is "DANCE"; expected one of LOGIN,'),
        ("simple", b"\xff\xfe", 400, "not UTF-8 text; send binary data as Base64"),
        ("simple", "a\0b", 400, "the body holds a NUL"),
        ("a%00/PAY", "", 400, "actorId holds a NUL"),
        ("simple?k=%FF", "", 400, "the query string is not UTF-8"),
        ("a" * 501 + "/PAY", "", 400, "actorId has 501 characters"),
        ("simple?" + "&".join(f"k{n}=v" for n in range(101)), "", 400, "100 roles and as many"),
        ("simple", "x" * (256 * 1024 + 1), 413, "262144 bytes at most"),
        ("batch", "[{", 400, "the body is not JSON"),
        ("batch", "[NaN]", 400, "the body is not JSON"),
        ("batch", "[" * 100_000, 400, "nested too deeply"),
        ("batch", "{}", 400, "must be a JSON list"),
        ("batch", json.dumps([{}] * 1001), 413, "1000 entries at most"),
        ("batch", after_a_good_one(7), 400, "entry 2 of the batch: it must be a JSON object"),
        ("batch", after_a_good_one({"actorData": []}), 400, "actorData must be a JSON object"),
        ("batch", after_a_good_one({"actionData": {"entryType": "X"}}), 400, 'entryType is "X"'),
        ("batch", after_a_good_one({"actionData": {"details": "\ud800"}}), 400, "valid Unicode"),
    ]:
        assert cause in await billing.log(suffix, body, expect=status)
    assert await billing.search() == []


async def test_signature_is_checked_with_the_registered_key(service, http, billing, sign):
    crm = Client.of(http, *new_application(service, "crm", key().public.pem()))
    for signature in (sign("paid"), sign("unpaid"), sign("paid", "-sha1"), "not base64!", None):
        await crm.sending({"Signature": signature}).log("simple", "paid")
    signed = [
        {"additionalParams": {"signature": sign("a")}, "actionData": {"details": d}} for d in "ab"
    ]
    await crm.log("batch", json=signed)
    found = (await crm.search())[::-1]
    assert [entry["signatureCheck"] for entry in found] == [
        *("VALID", "INVALID", "INVALID", "INVALID", "MISSING", "VALID", "INVALID")
    ]
    assert found[0]["signature"] == sign("paid")
    assert len(await crm.search("signatureCheck:VALID")) == 2
    await billing.sending({"Signature": sign("paid")}).log("simple", "paid")
    assert (await billing.search())[0]["signatureCheck"] == "NO_KEY"


async def test_login_challenge_is_checked_with_the_users_key(billing, sign):
    public, other = (base64.b64encode(k.public.der).decode() for k in (key(), key("other")))
    for query, signed, user_key, expected in [
        ("", "hello", public, "VALID"),
        ("?loginChallenge=n42", "n42", public, "VALID"),
        ("?loginChallenge=n42", "hello", public, "INVALID"),
        ("", "hello", other, "INVALID"),
        ("", "hello", "junk", "INVALID"),
        ("", "hello", None, "NO_KEY"),
        ("", None, None, None),
    ]:
        headers = {"Signed-Login-Challenge": signed and sign(signed), "User-Public-Key": user_key}
        await billing.sending(headers).log(f"ann/auth/LOGIN{query}", "hello")
        (entry,) = await billing.search(pageSize=1)
        assert (entry["loginChallengeCheck"], entry["userPublicKey"]) == (expected, user_key)


async def test_answer_is_xml_when_that_is_preferred(billing):
    xml = billing.sending({"Accept": "application/xml"})
    reply = ElementTree.fromstring(await xml.log("simple?%3Ca%3E=b", "<b>&amp;\r\n\x01]]>"))
    (entry,) = ElementTree.fromstring(await xml.search())
    assert reply.findtext("logEntryId") == entry.findtext("id")
    assert entry.findtext("details") == "<b>&amp;\r\n\ufffd]]>"
    assert entry.findtext("additionalParams/entry[@key='<a>']") == "b"
    for accept, is_xml in [
        ("*/*", False),
        ("application/xml, application/json", False),
        ("application/xml;q=0", False),
        ("application/json;q=0.5, text/xml", True),
        ("application/xml, */*", True),
    ]:
        assert isinstance(await billing.sending({"Accept": accept}).search(), str) == is_xml
