"""What the staff's pages, the downloads and the monitoring routes say."""

import csv
import subprocess

from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import text

from meterd.receiver.figures import sum_next_month
from meterd.trail.events import Kind
from tests.support.clock import MARCH_5
from tests.support.lines import CONTRACT, key, line, texts
from tests.support.programs import which

DAY = 86400


async def test_contracts_over_their_limit_come_first_then_the_overdue(
    open_portal, database_location
):
    portal = await open_portal(database_location)
    for name, average, days_ago, terms in (
        (CONTRACT, "5.00", 13, {"session_limit": 5}),
        ("B ended", "1.00", 15, {"expires": "2026-03-04"}),
        ("Y silent", "1.00", 15, {}),
        ("Z busy", "5.01", 1, {"session_limit": 5}),
    ):
        portal.add_contract(key().public, contract=name, **terms)
        portal.add(line(1, average, contract=name, stamp=MARCH_5 - days_ago * DAY))
        sum_next_month(portal.service, name)
    staff = await portal.logged_in()
    page = await staff.get("/")
    assert list(zip(page.column("Contract"), page.column("State"), strict=True)) == [
        ("Z busy", "Over limit"),
        ("Y silent", "Overdue"),
        (CONTRACT, "In order"),
        ("B ended", "Expired"),
    ]
    assert (await staff.get("/", search="SIL")).column("Contract") == ["Y silent"]
    assert (await staff.get("/", search="%")).column("Contract") == []


async def test_a_long_list_has_pages(portal):
    for number in range(100):
        portal.add_contract(contract=f"C{number:03}")
    staff = await portal.logged_in()
    assert 'href="/?page=2"' in (await staff.get("/")).text
    assert (await staff.get("/", page=2)).column("Contract") == ["C099"]
    assert (await staff.get("/", page="-1")).status == 400


async def test_a_contracts_page_has_its_months_servers_uploads_and_downloads(portal):
    sent = [line(1, "2.00").text, line(2, "8.00").text, line(9, stamp=MARCH_5 + 30 * DAY).text]
    receipt = await portal.upload(sent)
    await portal.load(("a.txt", [sent[0], "title"]))
    staff = await portal.logged_in()
    page = await staff.get("/contract", id=CONTRACT)
    assert (page.column("Month"), page.column("Mean")) == (["2026-03", "2026-04"], ["5.00", "1.00"])
    assert page.column("Sent by") == ["Loader", f"Key {key().public.fingerprint[:8]}"]
    assert (page.column("New"), page.column("Discarded")) == (["0", "3"], ["1", "0"])
    april = await staff.get("/contract", id=CONTRACT, period="2026-04")
    assert april.column("Month") == ["2026-04"]

    async def download(name, **query):
        return (await staff.get(f"/contract/{name}", id=CONTRACT, **query)).text.splitlines()

    rows = csv.DictReader(await download("figures.csv"))
    assert [(row["peak"], row["missing"]) for row in rows] == [("8.00", "6"), ("1.00", "0")]
    assert await download("lines.txt") == sent
    assert await download("receipt", upload=1) == [receipt]


async def test_an_odd_id_stays_text_in_a_files_name(portal):
    portal.add_contract(contract='a"; b=../c')
    reply = await (await portal.logged_in()).get("/contract/figures.csv", id='a"; b=../c')
    assert reply.headers["Content-Disposition"] == 'attachment; filename="a_b_c-figures.csv"'


async def test_every_answer_carries_the_content_security_policy(portal):
    for path in ("/login", "/", "/nothing", portal.loader, "/healthz"):
        headers = (await portal.visitor().get(path)).headers
        assert headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert headers["X-Content-Type-Options"] == "nosniff"


async def test_metrics_count_lines_and_pass_promtool(portal):
    await portal.upload(texts([1, 2]))
    await portal.load(("a.txt", texts([2, 3])))
    body = (await portal.script.get("/metrics")).text
    subprocess.run([which("promtool"), "check", "metrics"], input=body.encode(), check=True)
    samples = {
        (
            sample.name.removeprefix("meterd_receiver_"),
            *sorted(sample.labels.values()),
        ): sample.value
        for family in text_string_to_metric_families(body)
        for sample in family.samples
    }
    assert samples["lines_total", "new", "upload"] == 2
    assert samples["lines_total", "loader", "repeated"] == 1
    assert (samples["contracts",], samples["database_up",]) == (1, 1)


async def test_metrics_are_not_for_whoever_comes_through_a_proxy(portal):
    assert (await portal.visitor(X_Forwarded_For="192.0.2.1").get("/metrics")).status == 403


async def test_health_follows_the_database(portal):
    assert (await portal.script.get("/healthz")).text == "ok\n"
    with portal.service.database.writing() as connection:
        connection.execute(text("ALTER TABLE contracts RENAME TO gone"))
    assert (await portal.script.get("/healthz")).status == 503
    assert "meterd_receiver_database_up 0.0" in (await portal.script.get("/metrics")).text
    assert len(portal.heard.of(Kind.TECHNICAL_ERROR)) == 1


async def test_a_route_lists_the_msgids(portal):
    async with portal.script.session.get("/trail/msgids") as reply:
        kinds = {row["msgid"]: row["crudType"] for row in await reply.json()}
    assert (kinds["CONTRACT_CREATE"], kinds["CONFIG_RELOAD"]) == ("CREATE", "UPDATE")
