"""Who may see the month-end and the statements, and what the pages and downloads say."""

import pytest

from meterd.formats.coverage import Period, Quality
from meterd.receiver.web import months
from tests.support.billing import OTHER_MAC, QuickClerk, run_of
from tests.support.clock import MARCH_5
from tests.support.lines import CONTRACT, line, record
from tests.support.wire import small_identity

LAST_HOUR = "2026-02-28 23:00", "2026-03-01"


@pytest.fixture
def clerk(portal, command, monkeypatch):
    portal.add_contract(contract="OTHER")
    made = QuickClerk(command, monkeypatch, portal)
    made.store(run_of(*LAST_HOUR) + run_of(*LAST_HOUR, contract="OTHER"))
    return made


async def test_the_months_page_starts_with_the_last_month_and_has_the_commands_files(portal, clerk):
    clerk.run("close-month 2026-02 ID")
    staff = await portal.logged_in()
    page = await staff.get("/month")
    assert (page.column("Contract"), page.column("State")) == (
        ["OTHER", CONTRACT],
        ["Ready", "Closed"],
    )
    assert (await staff.get("/month", search="acm")).column("Contract") == [CONTRACT]
    assert (await staff.get("/month", state="ready")).column("Contract") == ["OTHER"]
    assert (await staff.get("/month", month="2026-03")).column("State") == ["Open"] * 2
    assert (await staff.get("/month", month="March")).status == 400
    for kind in ("csv", "json"):
        download = await staff.get(f"/month/month-end.{kind}", month="2026-02")
        assert download.text == clerk.run(f"month-end 2026-02 --{kind}").out


async def test_a_month_that_is_still_being_added_up_is_not_given_a_state(
    portal, clerk, monkeypatch
):
    monkeypatch.setattr(months, "LINES_WHILE_WAITING", 0)
    page = await (await portal.logged_in()).get("/month")
    assert page.column("State") == ["Adding up"] * 2


async def test_a_licensee_gets_its_own_statements_and_no_others(portal, clerk):
    clerk.run("close-month 2026-02")
    first = clerk.run("statement ID 2026-02").out
    clerk.store(run_of(*LAST_HOUR, instance="b", mac=OTHER_MAC))
    licensee, own = await portal.logged_in("licensee"), {"id": CONTRACT, "month": "2026-02"}
    assert (
        "6 lines arrived after it was closed"
        in (await licensee.get("/contract/statement", **own)).text
    )
    page = await licensee.get("/contract", id=CONTRACT)
    assert (page.column("Mean"), "Late lines or other changes" in page.text) == (["10.00"], True)

    clerk.run("close-month 2026-02 --amend")
    second = clerk.run("statement ID 2026-02").out
    assert (await licensee.get("/contract", id=CONTRACT)).column("Standing") == [
        "In force",
        "Replaced",
    ]
    assert (await licensee.get("/contract/statement.txt", **own)).text == second
    assert (await licensee.get("/contract/statement.txt", **own, number=1)).text == first
    assert (await licensee.get("/contract/statements.txt", id=CONTRACT)).text == first + second
    assert (await licensee.get("/contract/statement", **own, number=3)).status == 404
    for name in ("statement", "statement.txt", "statements.txt", "coverage.txt"):
        assert (await licensee.get(f"/contract/{name}", id="OTHER", month="2026-02")).status == 403
    for path in ("/month", "/month/month-end.csv", "/month/month-end.json"):
        assert (await licensee.get(path)).status == 403


async def test_a_contract_with_a_warning_is_not_listed_as_in_order(portal, clerk):
    periods = (Period(MARCH_5 * 1000, (MARCH_5 + 600) * 1000, Quality.APPROXIMATE, "polled"),)
    its_record = record(periods=periods)
    clerk.store([line(1), its_record])
    clerk.run("set-contract ID --limit 70 --from 2026-03-01")
    clerk.run("archive-contract OTHER")
    staff = await portal.logged_in()
    page = await staff.get("/contract", id=CONTRACT)
    assert (page.column("Warning"), page.column("Approximate")[-1]) == (["Approximate"], "100.00%")
    page = await staff.get("/")
    assert (page.column("State"), page.column("Limit")) == (["Warnings", "Archived"], ["70", "-"])
    download = await staff.get("/contract/coverage.txt", id=CONTRACT)
    assert download.text == clerk.run("export ID --coverage").out == f"{its_record.text}\n"


async def test_a_contract_with_one_silent_site_is_not_listed_as_in_order(portal, clerk):
    clerk.store(run_of("2026-01-10", "2026-01-10 01:00", instance="b", mac=OTHER_MAC))
    clerk.row()
    staff = await portal.logged_in()
    assert (await staff.get("/")).column("State") == ["Site overdue", "In order"]
    clerk.run(f"retire-site ID {OTHER_MAC}")
    assert (await staff.get("/")).column("State") == ["In order"] * 2


async def test_a_statement_does_not_claim_a_key_that_the_receiver_got_later(
    portal, clerk, monkeypatch
):
    clerk.run("close-month 2026-02 ID")
    staff, own = await portal.logged_in(), {"id": CONTRACT, "month": "2026-02"}
    identity, new = portal.service.identity, small_identity("replaced").signing
    assert (
        identity.signing.public.fingerprint in (await staff.get("/contract/statement", **own)).text
    )
    monkeypatch.setitem(vars(identity), "signing", new)
    text = (await staff.get("/contract/statement", **own)).text
    assert "a key that the receiver no longer uses" in text
    assert new.public.fingerprint not in text
