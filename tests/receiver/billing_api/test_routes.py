"""The billing API, its tokens, and that its OpenAPI file tells the truth."""

import json
from importlib.resources import files

import jsonschema
import pytest
import yaml
from openapi_spec_validator import validate

from meterd.formats.statement import Statement
from meterd.receiver.billing_api import routes
from tests.support.billing import OTHER_MAC, QuickClerk, at, run_of
from tests.support.lines import CONTRACT

DESCRIPTION = yaml.safe_load(files(routes.__package__).joinpath("openapi.yaml").read_text())
MONTH, STATEMENTS = "/api/billing/months/2025-11", "/api/billing/statements"
ODD = "b&c=/ d"


class Billing:
    """A billing system. It holds every answer to the OpenAPI file."""

    def __init__(self, portal, token):
        self._visitor = portal.visitor(Authorization=f"Bearer {token}", Accept="*/*")

    async def get(self, path, expect=200, **query):
        reply = await self._visitor.get(path, **query)
        assert reply.status == expect, reply.text
        if expect != 200:
            return reply
        described = STATEMENTS if path.startswith(STATEMENTS) else "/api/billing/months/{month}"
        content = DESCRIPTION["paths"][described]["get"]["responses"]["200"]["content"]
        schema = content["application/json"]["schema"] | {"components": DESCRIPTION["components"]}
        jsonschema.validate(page := json.loads(reply.text), schema)
        return page

    async def pages(self, path):
        found = []
        while path:
            page = await self.get(path)
            found, path = [*found, page["items"]], page["next"]
        return found


@pytest.fixture
def set_up(open_portal, command, monkeypatch):
    """Three contracts with lines, two of them closed and one amended, and one without."""

    async def made(*location):
        portal = await open_portal(*location)
        assert portal.clock.now() > at("2025-12-01")
        clerk = QuickClerk(command, monkeypatch, portal)
        for name in (ODD, "READY", "SILENT"):
            portal.add_contract(contract=name)
        for name in (CONTRACT, ODD, "READY"):
            clerk.store(run_of("2025-11-30 22:00", "2025-12-01", contract=name))
        clerk.run(f"close-month 2025-11 ID '{ODD}'")
        for name in (CONTRACT, ODD):
            late = {"contract": name, "instance": "b", "mac": OTHER_MAC}
            clerk.store(run_of("2025-11-30 23:00", "2025-12-01", **late))
        clerk.run("close-month 2025-11 ID --amend")
        return portal, clerk

    return made


async def test_the_served_description_is_valid_and_has_exactly_the_routes(portal):
    validate(yaml.safe_load((await portal.script.get("/api/billing/openapi.yaml")).text))
    served = {(route.method, route.path) for route in routes.routes}
    assert served == {(m.upper(), p) for p, item in DESCRIPTION["paths"].items() for m in item}


async def test_the_pages_hold_the_commands_rows_and_statements(set_up, database_location):
    portal, clerk = await set_up(database_location)
    billing = Billing(portal, clerk.run("add-token erp").out.strip())
    pages = await billing.pages(f"{MONTH}?limit=1")
    assert [len(page) for page in pages] == [1] * 4
    rows = {row["contract"]: row for [row] in pages}
    assert rows == {row["contract"]: row for row in clerk.rows()}
    assert (rows[ODD]["peak"], rows[ODD]["late_lines"], rows[ODD]["if_amended"]["peak"]) == (
        10,
        6,
        20,
    )
    schemas = DESCRIPTION["components"]["schemas"]
    assert set(rows[ODD]) == {
        *schemas["Figures"]["required"],
        *schemas["Row"]["allOf"][1]["required"],
    }

    [first, other], [amended] = await billing.pages(f"{STATEMENTS}?limit=2")
    assert (other["contract"], amended["replaces"]) == (ODD, first["id"])
    assert Statement.read(amended["signed"], portal.keys.signing).sessions.peak == 20
    assert (await billing.get(STATEMENTS, after=amended["position"]))["items"] == []
    assert (await billing.get(STATEMENTS, contract=ODD))["items"] == [other]
    assert (await billing.get(STATEMENTS, month="2025-10"))["items"] == []


async def test_a_limited_token_reads_its_own_contract_and_learns_of_no_other(set_up):
    portal, clerk = await set_up()
    billing = Billing(portal, clerk.run("add-token acme --contract ID").out.strip())
    for path, count in ((MONTH, 1), (STATEMENTS, 2)):
        assert [item["contract"] for item in (await billing.get(path))["items"]] == [
            CONTRACT
        ] * count
        refusals = [await billing.get(path, 403, contract=name) for name in (ODD, "NOBODY", "")]
        assert len({reply.text for reply in refusals}) == 1
    assert (await billing.get(MONTH, after=CONTRACT))["items"] == []


async def test_a_token_is_stored_hashed_only_reads_and_can_be_revoked(set_up, tmp_path):
    portal, clerk = await set_up()
    token = clerk.run("add-token erp").out.strip()
    billing = Billing(portal, token)
    await billing.get(MONTH)
    stored = b"".join(path.read_bytes() for path in tmp_path.glob("receiver.db*"))
    assert (b"erp" in stored, token.encode() in stored) == (True, False)
    assert token not in str(portal.heard.events)
    bearer = portal.visitor(Authorization=f"Bearer {token}", Accept="*/*")
    assert (await bearer.post(MONTH, b"")).status == 405
    assert (await bearer.get("/month")).status == 401
    assert "has been used" in clerk.run("add-token ERP", expect=2).err

    clerk.run("revoke-token erp")
    assert (await billing.get(MONTH, 401)).headers["WWW-Authenticate"].startswith("Bearer")
    assert ", revoked " in clerk.run("tokens").out
    assert "no token" in clerk.run("revoke-token crm", expect=2).err
    for visitor in (portal.script, await portal.logged_in()):
        assert (await visitor.get(STATEMENTS)).status == 401


async def test_a_bad_request_names_its_cause(portal, command, monkeypatch):
    billing = Billing(
        portal, QuickClerk(command, monkeypatch, portal).run("add-token erp").out.strip()
    )
    for path, query, status, words in (
        ("/api/billing/months/2025-13", {}, 400, "expected YYYY-MM"),
        (MONTH, {"limit": "0"}, 400, "from 1 to 1000"),
        (MONTH, {"after": "a\0"}, 400, "id of a contract"),
        (MONTH, {"contrat": CONTRACT}, 400, 'unknown parameter "contrat"'),
        (MONTH, {"contract": "NOBODY\0"}, 404, "no contract"),
        (STATEMENTS, {"after": "9" * 30}, 400, "must be a number"),
        (STATEMENTS, {"month": "November"}, 400, "expected YYYY-MM"),
    ):
        assert words in (await billing.get(path, status, **query)).text
    monkeypatch.setattr(routes, "_REQUESTS_PER_MINUTE", 7)
    assert "Retry-After" in (await billing.get(MONTH, 429)).headers
