"""Who gets in, and what stops the others."""

from ipaddress import ip_network

import pytest

from meterd.trail.events import Kind, Point
from tests.support.lines import CONTRACT, key, texts
from tests.support.portal import PASSWORD

PAGES = ["", "/uploads", "/figures.csv", "/figures.json", "/lines.txt", "/receipt"]
BEHIND_PROXY = (ip_network("127.0.0.1"),)


@pytest.mark.parametrize("page", PAGES)
async def test_a_contracts_page_is_for_staff_and_its_own_licensee(portal, page):
    portal.add_contract(key("other").public, contract="OTHER")
    await portal.upload(texts([1]))
    path, licensee = f"/contract{page}", await portal.logged_in("licensee")
    assert (await portal.script.get(path, id=CONTRACT)).status == 401
    assert (await portal.visitor().get(path, id=CONTRACT)).headers["Location"].startswith("/login")
    assert (await (await portal.logged_in()).get(path, id=CONTRACT)).status == 200
    statuses = [(await licensee.get(path, id=name)).status for name in (CONTRACT, "OTHER", "NONE")]
    assert statuses == [200, 403, 403]
    assert len(portal.heard.of(Kind.NOT_AUTHORISED)) == 2


async def test_a_licensee_sees_no_list_and_no_other_receipt(portal):
    portal.add_contract(key().public, contract="OTHER")
    await portal.upload(texts([1], contract="OTHER"), contract="OTHER")
    licensee = await portal.logged_in("licensee")
    assert (await licensee.get("/")).headers["Location"] == f"/contract?id={CONTRACT}"
    assert (await licensee.get("/contract/receipt", id=CONTRACT, upload=1)).status == 404


async def test_a_wrong_name_and_a_wrong_password_get_the_same_answer(portal):
    for name, password in (
        ("staff", "wrong"),
        ("nobody", PASSWORD),
        ("staff\0", PASSWORD),
        ("", ""),
    ):
        reply = await portal.visitor().log_in(name, password)
        assert reply.status == 401
        assert "Wrong name or password." in reply.text


async def test_guesses_are_limited_and_the_right_one_is_no_exception(portal):
    visitor = portal.visitor()
    statuses = [(await visitor.log_in(password=f"guess {n}")).status for n in range(11)]
    assert statuses == [401] * 10 + [429]
    assert (await visitor.log_in()).status == 429
    portal.clock.advance(600)
    assert (await visitor.log_in()).status == 303


async def test_only_a_trusted_proxy_may_name_the_caller(open_portal, tmp_path):
    async def address_seen(portal):
        await portal.visitor(X_Forwarded_For="203.0.113.1, 192.0.2.7").get("/nothing")
        return portal.heard.of(Kind.NOT_FOUND)[0].context.request_ip

    assert await address_seen(await open_portal()) == "127.0.0.1"
    behind = await open_portal(tmp_path / "other.db", trusted_proxies=BEHIND_PROXY)
    assert await address_seen(behind) == "192.0.2.7"


async def test_behind_a_tls_proxy_the_cookie_is_for_https_alone(open_portal):
    portal = await open_portal(trusted_proxies=BEHIND_PROXY)
    headers = (await portal.visitor(X_Forwarded_Proto="https").get("/login")).headers
    name, *attributes = headers["Set-Cookie"].split("; ")
    assert name.startswith("__Host-meterd=")
    assert set(attributes) == {"HttpOnly", "Path=/", "SameSite=Lax", "Secure"}
    assert "max-age" in headers["Strict-Transport-Security"]


async def test_a_form_from_elsewhere_is_refused(portal):
    visitor, login = await portal.logged_in(), {"name": "staff", "password": PASSWORD}
    theirs, own = (await portal.visitor().get("/login")).token, (await visitor.get("/")).token
    for path in ("/login", "/logout"):
        assert (await visitor.post(path, login)).status == 403
        assert (await visitor.post(path, login | {"token": theirs})).status == 403
        foreign = {"Sec-Fetch-Site": "cross-site"}
        assert (await visitor.post(path, login | {"token": own}, foreign)).status == 403
    assert (await visitor.get("/")).status == 200


@pytest.mark.parametrize(
    ("page", "location"),
    [("ledger?q=a", "/ledger?q=a"), ("/example.com", "/"), ("\\example.com", "/"), ("a\r\nb", "/")],
)
async def test_a_login_leads_only_to_our_own_pages(portal, page, location):
    assert (await portal.visitor().log_in(next=page)).headers["Location"] == location


async def test_a_login_ends_at_logout_and_after_twelve_hours(portal):
    leaving, staying = await portal.logged_in(), await portal.logged_in()
    (cookie,) = leaving.session.cookie_jar
    copy = portal.visitor(Cookie=f"meterd={cookie.value}")
    assert (await copy.get("/")).status == 200
    await leaving.post("/logout", {"token": (await leaving.get("/")).token})
    portal.clock.advance(12 * 3600 - 1)
    assert [(await visitor.get("/")).status for visitor in (copy, staying)] == [303, 200]
    portal.clock.advance(1)
    assert (await staying.get("/")).status == 303


async def test_the_trail_has_each_login_but_no_password_or_cookie(portal):
    await portal.visitor().log_in(PASSWORD, "typed in the wrong field")
    (cookie,) = (await portal.logged_in()).session.cookie_jar
    events = [(event.point, event.context.user_name) for event in portal.heard.of(Kind.LOGIN)]
    assert events == [
        (Point.INPUT, None),
        (Point.EXCEPTION, None),
        (Point.INPUT, "staff"),
        (Point.OUTPUT, "staff"),
    ]
    for secret in (PASSWORD, "wrong field", cookie.value):
        assert secret not in str(portal.heard.events)


async def test_forms_and_pages_have_limits(portal):
    visitor = await portal.logged_in()
    assert (await visitor.post("/login", {"name": "x" * 20_000})).status == 413
    statuses = [(await visitor.get("/contract")).status for _ in range(301)]
    assert statuses == [404] * 300 + [429]
