import logging
from dataclasses import replace

import pytest

from meterd.base.check_result import CheckStatus
from meterd.sidecar.edition import read_edition
from meterd.upload.routes.router import Router
from tests.support.far_end import failure_of, far_fixture, proxy_at  # noqa: F401
from tests.support.programs import free_port, wait_until
from tests.support.proxies import Squid, Tinyproxy

PASSWORD = " p@ss:wörd/#%41 \"'\\<&>€密🔑 "
SCHEMES = ("http", "https")


def logged(squid, *words):
    def lines():
        found = squid.access_log.read_text().splitlines()
        return [line for line in found if all(word in line for word in words)]

    return wait_until(lines, squid.access_log.read_text)


@pytest.mark.parametrize("proxy_scheme", SCHEMES)
@pytest.mark.parametrize(
    ("login", "user", "name_in_log"),
    [("Basic", "Zoë", " Zo"), ("Digest", "al", " al "), ("NTLM", "ACME\\al", " ACME/al ")],
)
async def test_squid_lets_through_the_right_password_only(
    far, programs, open_folder, caplog, login, user, name_in_log, proxy_scheme
):
    caplog.set_level(logging.DEBUG)
    tls = far.tls_file if proxy_scheme == "https" else None
    squid = Squid(
        programs, open_folder, user=user, password=PASSWORD, logins=[login.lower()], tls=tls
    )

    def router(*credentials):
        proxy = proxy_at(squid.port, proxy_scheme, *credentials)
        return far.router(replace(proxy, host="localhost"))

    for scheme in SCHEMES:
        refused = await failure_of(router(user, "wrong-guess"), far.urls[scheme])
        assert f"refused the {login} login" in str(refused)
        assert refused.status == 407
        assert "wrong-guess" not in str(refused)
        assert "wants a login" in str(await failure_of(router(), far.urls[scheme]))
    assert far.seen == []

    for scheme in SCHEMES:
        route = await far.deliver(router(user, PASSWORD), scheme)
        assert route == f"proxy {proxy_scheme}://localhost:{squid.port}"
        (finding,) = await router(user, PASSWORD).check(far.urls[scheme] + "healthz")
        assert finding.verdict is CheckStatus.OK
    logged(squid, "/200 ", " POST ", name_in_log)
    logged(squid, "/200 ", " CONNECT ", name_in_log)
    assert "wörd" not in caplog.text
    assert "TlRMTVNT" not in caplog.text  # How every NTLM token begins, in Base64.


async def test_tinyproxy_lets_through_the_right_password_only(far, programs, open_folder):
    port = Tinyproxy(programs, open_folder, user="al", password="s3cret").port
    for scheme in SCHEMES:
        wrong = far.router(proxy_at(port, "http", "al", "wrong"))
        assert "refused the Basic login" in str(await failure_of(wrong, far.urls[scheme]))
        (finding,) = await far.router(proxy_at(port)).check(far.urls[scheme])
        assert "wants a login" in finding.detail
        await far.deliver(far.router(proxy_at(port, "http", "al", "s3cret")), scheme)
    assert "tinyproxy" in far.posts[0].headers["via"]


@pytest.mark.parametrize("kind", [Squid, Tinyproxy])
async def test_open_proxy_has_no_login_to_pass_on(far, programs, open_folder, kind):
    port = kind(programs, open_folder).port
    for scheme in SCHEMES:
        await far.deliver(far.router(proxy_at(port)), scheme)
        await far.deliver(far.router(proxy_at(port, "http", "al", "unasked")), scheme)


async def test_proxy_that_answers_with_its_own_page_gives_way_to_the_next(
    far, programs, open_folder
):
    strict = Squid(programs, open_folder / "squid", rules=["http_access deny all"])
    working = Tinyproxy(programs, open_folder / "tiny")
    proxies = [proxy_at(port) for port in (free_port(), strict.port, working.port)]
    for scheme in SCHEMES:
        assert await far.deliver(far.router(*proxies), scheme) == f"proxy {proxies[2].url}"
    logged(strict, "TCP_DENIED/403", " POST ")
    logged(strict, "TCP_DENIED/403", " CONNECT ")

    findings = await far.router(*proxies).check(far.urls["http"] + "healthz")
    assert [(finding.verdict, finding.subject) for finding in findings] == [
        (CheckStatus.WARNING, f"proxy {proxies[0].url}"),
        (CheckStatus.WARNING, f"proxy {proxies[1].url}"),
        (CheckStatus.OK, f"proxy {proxies[2].url}"),
    ]
    assert "HTTP 403" in findings[1].detail


async def test_squid_that_cannot_reach_the_receiver_says_so(far, programs, open_folder):
    proxy = proxy_at(Squid(programs, open_folder).port)
    reply = await far.router(proxy).post(f"http://127.0.0.1:{free_port()}/", {}, b"x")
    assert (reply.status, reply.route) == (503, f"proxy {proxy.url}")
    error = await failure_of(far.router(proxy), f"https://127.0.0.1:{free_port()}/")
    assert error.status == 503
    assert f"proxy {proxy.url}: the proxy answered HTTP 503 to CONNECT" in str(error)


async def test_https_proxy_gets_no_password_unless_its_certificate_is_trusted(
    far, programs, open_folder
):
    squid = Squid(programs, open_folder, user="al", password="pw", tls=far.tls_file)
    by_address = proxy_at(squid.port, "https", "al", "pw")
    by_name = replace(by_address, host="localhost")
    for router in (far.router(by_name, ca_file=None), far.router(by_address)):
        assert "is not trusted" in str(await failure_of(router, far.urls["http"]))
    assert far.seen == []


async def test_edition_xml_leads_through_squid_with_a_systemd_credential(
    far, programs, open_folder, tmp_path, monkeypatch
):
    squid = Squid(programs, open_folder, user="al", password=PASSWORD)
    (tmp_path / "proxy").write_text(PASSWORD + "\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "edition.xml").write_text(
        "<conf><contract_id>ACME</contract_id><http_proxy><proxy_host>127.0.0.1</proxy_host>"
        f"<proxy_port>{squid.port}</proxy_port><proxy_user>al</proxy_user>"
        "<proxy_password>$credential.proxy</proxy_password></http_proxy></conf>"
    )
    await far.deliver(Router(read_edition(tmp_path / "edition.xml").routes))
    logged(squid, "/200 ", " POST ", " al ")
