"""Who may call what, and that the OpenAPI file tells it truly."""

import re

import pytest
import yaml
from openapi_spec_validator import validate

from meterd.ledger.entry import SYSTEM_CHAIN
from tests.support.ledger import (
    Client,
    as_administrator,
    basic,
    description,
    new_application,
)

RECORD = "11111111-2222-3333-4444-555555555555"
SAMPLES = {
    "actorId": "ann",
    "action": "LOGIN",
    "entityType": "Invoice",
    "entityId": "7",
    "type": "GDPR_ACCESS",
}
OPERATIONS = [
    (method.upper(), path, operation)
    for path, item in description()["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
]


async def attempt(client, method, path, expect):
    body = "[{}]" if path.endswith("batch") else f'{{"id": "{RECORD}"}}'
    query = {"hash": "x", "id": RECORD}
    return await client.call(method, path.format(**SAMPLES), body, params=query, expect=expect)


async def test_served_description_is_valid_and_has_exactly_the_servers_routes(billing, http):
    validate(yaml.safe_load(await billing.call("GET", "/api/openapi.yaml")))
    served = {
        (route.method, route.resource.canonical)
        for route in http.app.router.routes()
        if re.match("/api/(?!billing/)", route.resource.canonical) and route.method != "HEAD"
    }
    assert served == {(method, path) for method, path, _ in OPERATIONS}


async def test_every_described_operation_answers_as_described(billing):
    for method, path, _ in OPERATIONS:
        await attempt(billing, "POST", "/api/gdpr/saveRecord", 200)
        await attempt(billing, method, path, 200)


async def test_wrong_secret_or_another_applications_id_gets_nothing(service, http, billing):
    application, secret = new_application(service, "crm")
    crm = Client.of(http, application, secret)
    wrong = [
        ({"Authorization": basic(application.organization, secret[::-1])}, 401),
        ({"Authorization": basic(application.id, secret)}, 401),
        ({"Authorization": "Basic !"}, 401),
        ({"Authorization": None}, 401),
        ({"Application-Id": billing.id}, 403),
        ({"Application-Id": SYSTEM_CHAIN}, 403),
    ]
    for method, path, operation in OPERATIONS:
        for headers, status in wrong if operation.get("security") != [] else ():
            await attempt(crm.sending(headers), method, path, status)
    await crm.sending({"Application-Id": None}).log("simple", expect=403)
    assert await crm.search() == await billing.search() == []


@pytest.mark.parametrize("query", ["", "hush", "*:* OR hush", "NOT actorId:x", "id:* OR hash:*"])
async def test_application_reads_only_its_own_chain(service, http, billing, query):
    crm = Client.of(http, *new_application(service, "crm"))
    theirs, mine = await billing.log("simple", "hush"), await crm.log("simple", "hush")
    assert [entry["id"] for entry in await crm.search(query)] == [mine["logEntryId"]]
    assert (await crm.verify(theirs["lastKnownHash"]))["failure"] == "HASH_NOT_FOUND"


async def test_secret_planted_in_the_database_opens_nothing(service, http, billing):
    application, secret = new_application(service, "crm")
    as_administrator(
        service,
        "UPDATE ledger_applications SET secret_digest = :digest, organization = :organization "
        "WHERE name = 'billing'",
        digest=application.secret_digest,
        organization=RECORD,
    )
    await billing.sending({"Authorization": basic(RECORD, secret)}).log("simple", expect=401)
