import pytest

from tests.support.far_end import failure_of, far_fixture, proxy_at  # noqa: F401
from tests.support.programs import free_port
from tests.support.proxies import Dante, Microsocks

PASSWORD = " p@ss:wörd/#%41 \"'\\<&>€密🔑 "
SCHEMES = ("http", "https")


@pytest.mark.parametrize("version", ["socks4", "socks5"])
async def test_dante_carries_both_schemes(far, programs, open_folder, version):
    dante = Dante(programs, open_folder)
    for scheme in SCHEMES:
        route = await far.deliver(far.router(proxy_at(dante.port, version)), scheme)
        assert route == f"proxy {version}://127.0.0.1:{dante.port}"
    dante.program.wait_for_output("tcp/connect [", count=2)


async def test_socks_proxy_is_reached_from_the_chosen_interface(far, programs, open_folder):
    proxy = proxy_at(Dante(programs, open_folder, clients="127.0.0.7/32").port, "socks5")
    assert "not allowed" in str(await failure_of(far.router(proxy), far.urls["http"]))
    await far.deliver(far.router(proxy, network_interface="127.0.0.7"))


async def test_microsocks_lets_through_the_right_password_only(far, programs):
    port = Microsocks(programs, user="Zoë", password=PASSWORD).port
    for login in (("Zoë", "wrong-guess"), ()):
        error = await failure_of(far.router(proxy_at(port, "socks5", *login)), far.urls["http"])
        assert "check <proxy_user> and <proxy_password>" in str(error)
        assert "wrong-guess" not in str(error)
    for scheme in SCHEMES:
        await far.deliver(far.router(proxy_at(port, "socks5", "Zoë", PASSWORD)), scheme)
    assert {seen.peer for seen in far.seen} == {Microsocks.OWN_ADDRESS}


async def test_socks_failures_name_their_causes_and_nothing_slips_out(far, programs):
    port = Microsocks(programs).port
    proxies = (
        proxy_at(free_port(), "socks5"),
        proxy_at(port, "socks4"),
        proxy_at(port, "socks5", "al", "é" * 128),
    )
    causes = str(await failure_of(far.router(*proxies), far.urls["http"])).split(" | ")
    assert "connection refused" in causes[0]
    assert "check <proxy_version>" in causes[1]
    assert "255 bytes" in causes[2]
    assert far.seen == []

    nobody = f"http://127.0.0.1:{free_port()}/"
    error = await failure_of(far.router(proxy_at(port, "socks5")), nobody)
    assert "refused by destination" in str(error)
