"""The GDPR register, and the routes that log consent and requests."""

import json

import pytest

from tests.support.ledger import Client, new_application

NEWSLETTER = {
    "processingActivityName": "Newsletter",
    "auditTrailCorrelationKey": "news-1",
    "purposes": ["marketing"],
    "retentionMonths": 24,
    "tags": ["mail"],
}


@pytest.fixture
def location(database_location):
    return database_location


async def save(client, record, **options):
    return await client.call("POST", "/api/gdpr/saveRecord", json=record, **options)


async def names(client, **query):
    return [record["id"] for record in await client.call("GET", "/api/gdpr/records", params=query)]


async def test_record_is_kept_changed_and_removed_with_its_history(service, billing):
    client = billing.sending({"Application-Id": None})
    name = await save(client, NEWSLETTER)
    service.clock.advance(60)
    other = await save(client, {"organizationRole": "PROCESSOR"})
    assert await save(client, NEWSLETTER | {"id": name, "retentionMonths": 6}) == name
    record = await client.call("GET", f"/api/gdpr/record?id={name}")
    assert record.items() >= (NEWSLETTER | {"retentionMonths": 6}).items()
    assert (record["created"], record["updated"]) == (
        "2026-03-05T00:00:00.000",
        "2026-03-05T00:01:00.000",
    )
    assert await names(client) == [name, other]
    assert await names(client, role="PROCESSOR") == [other]
    assert await names(client, role="CONTROLLER", filterTags="x,mail") == [name]
    assert name in await save(client, NEWSLETTER, expect=409)
    assert "expected a UUID" in await save(client, {"id": "7"}, expect=400)

    assert (await client.call("DELETE", f"/api/gdpr/record?id={name}"))["deleted"]
    await client.call("GET", f"/api/gdpr/record?id={name}", expect=404)
    history = await billing.search(f"entityId:{name}")
    assert [(e["action"], json.loads(e["details"])["retentionMonths"]) for e in history] == [
        ("GDPR_RECORD_DELETE", 6),
        ("GDPR_RECORD_SAVE", 6),
        ("GDPR_RECORD_SAVE", 24),
    ]


async def test_correlation_key_ties_entries_to_the_applications_own_activity(
    service, http, billing
):
    crm = Client.of(http, *new_application(service, "crm"))
    name = await save(billing, NEWSLETTER)
    for client in (billing, crm):
        await client.log("ann/SEND?gdprCorrelationKey=news-1")
        await client.log("ann/SEND?gdprCorrelationKey=news-10")
    for client, expected in ((billing, name), (crm, None)):
        (entry,) = await client.search("gdprCorrelationKey:news-1")
        assert (entry["gdprCorrelationKey"], entry["gdprRecordId"]) == ("news-1", expected)
    assert await names(crm) == []
    await crm.call("DELETE", f"/api/gdpr/record?id={name}", expect=404)
    await save(crm, {"id": name})
    assert (await billing.call("GET", f"/api/gdpr/record?id={name}"))["tags"] == ["mail"]


async def test_consent_request_and_result_are_logged_under_their_subject(billing):
    subject = {"dataSubjectId": "c-9", "dataSubjectName": "Customer 9"}
    await billing.call("POST", "/api/log-gdpr/consent", json=subject)
    asked = await billing.call("POST", "/api/log-gdpr/request/GDPR_ERASURE", json=subject)
    result = subject | {"requestEntryId": asked["logEntryId"], "result": "erased"}
    await billing.call("POST", "/api/log-gdpr/request-result/GDPR_ERASURE", json=result)
    await billing.call("POST", "/api/log-gdpr/request/SHRED", json=subject, expect=400)
    found = await billing.search("actorId:c-9")
    assert [e["action"] for e in found] == ["GDPR_ERASURE_RESULT", "GDPR_ERASURE", "GDPR_CONSENT"]
    assert (found[0]["entityId"], json.loads(found[0]["details"])) == (asked["logEntryId"], result)
