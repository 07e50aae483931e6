"""The staff's search page in Chromium, and the alarm of a running receiver."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from meterd.ledger.entry import Draft
from meterd.receiver.passwords import hash_password
from meterd.receiver.store.users import User, add_user
from tests.support.browser import PHONE, browser_fixture, overflows, page_fixture  # noqa: F401
from tests.support.ledger import as_administrator, new_application, write
from tests.support.lines import CONTRACT
from tests.support.parties import Vendor
from tests.support.programs import Programs, wait_until

PASSWORD = "correct horse battery"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def vendor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ledger")
    programs = Programs(folder)
    made = Vendor(programs, folder / "receiver", ledger={"verify_every": "0.2s"}).add_contract()
    with made.opened() as made.service:
        password = hash_password(PASSWORD.encode())
        with made.service.database.writing() as connection:
            add_user(connection, User("staff", password, None, 0))
            add_user(connection, User("licensee", password, CONTRACT, 0))
        chain = new_application(made.service)[0].id
        paid = (Draft("ann", action="PAY", entity_id=f"inv{n}", details="paid") for n in range(30))
        odd = Draft(MARKUP, details="x" * 400, parameters={MARKUP: "y"}, signature_check="INVALID")
        write(made.service, chain, *paid, odd)
        try:
            yield made.start()
        finally:
            programs.close()


def log_in(page, vendor, name):
    page.goto(f"{vendor.url}ledger")
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button", name="Log in").click()
    page.wait_for_url("**/ledger")


def ask(page, query, chain):
    page.get_by_label("Chain").select_option(label=chain)
    page.get_by_label("Query").fill(query)
    with page.expect_navigation():
        page.get_by_role("button", name="Search").click()
    return page.locator("tbody tr")


def test_staff_can_search_every_chain(page, vendor):
    log_in(page, vendor, "staff")
    logins = wait_until(lambda: ask(page, "action:LOGIN", "receiver").all_inner_texts(), "an entry")
    assert "staff" in logins[0]

    assert ask(page, "paid -entityId:inv0", "billing").count() == 25
    with page.expect_navigation():
        page.get_by_role("link", name="Next").click()
    assert page.locator("td[data-label=Entry]").all_inner_texts() == ["5", "4", "3", "2"]

    row = ask(page, "signatureCheck:INVALID", "billing")
    row.locator("summary").click()
    assert "Signature: invalid" in row.inner_text()
    assert row.inner_text().count(MARKUP) == 2
    assert not overflows(page)
    page.set_viewport_size(PHONE)
    assert not overflows(page)
    assert page.complaints == []

    ask(page, f'colour:"{MARKUP}"', "billing")
    assert 'unknown field "colour"' in page.get_by_role("alert").inner_text()
    assert MARKUP in page.get_by_role("alert").inner_text()


def test_licensee_may_not_see_it(page, vendor):
    log_in(page, vendor, "licensee")
    assert page.reload().status == 403


def test_tampering_raises_the_alarm_in_log_metrics_and_page(page, vendor):
    def metric(name):
        families = text_string_to_metric_families(page.request.get(f"{vendor.url}metrics").text())
        (family,) = (f for f in families if f.name == f"meterd_receiver_ledger_{name}")
        return family.samples[0].value

    log_in(page, vendor, "staff")
    wait_until(lambda: metric("entries") >= 31, "the first verification")
    assert (metric("broken_chains"), page.get_by_role("alert").count()) == (0, 0)
    as_administrator(vendor.service, "DELETE FROM ledger_entries WHERE entity_id = 'inv6'")
    wait_until(lambda: metric("broken_chains") == 1, "the alarm")
    alarm = 'ledger of "billing" was tampered with: entry 7: missing'
    wait_until(lambda: alarm in (vendor.folder / "receiver.log").read_text(), "the log's alarm")
    page.goto(vendor.url)
    assert alarm in page.get_by_role("alert").inner_text()
