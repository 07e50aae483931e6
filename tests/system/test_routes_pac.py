"""PAC files and discovery. WPAD is only ever given the resolver of these tests."""

import psutil
import pytest

from meterd.base.check_result import CheckStatus
from meterd.upload.routes.discovery import Wpad
from tests.support.far_end import answer, failure_of, far_fixture, proxy_at  # noqa: F401
from tests.support.programs import free_port
from tests.support.proxies import Microsocks, Tinyproxy


def returning(text):
    return f'function FindProxyForURL(url, host) {{ return "{text}"; }}'


@pytest.fixture
def pac(tmp_path):
    def write(script, name="proxy.pac", encoding="utf-8"):
        (tmp_path / name).write_bytes(script.encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def tiny(programs, open_folder):
    return Tinyproxy(programs, open_folder)


class Dns:
    def __init__(self, folder):
        self.known = {}
        self.asked = []
        (folder / "resolv.conf").write_text("search old.test\nsearch lab.acme.test acme.test # x\n")
        self.wpad = Wpad(self._resolve, folder / "resolv.conf", lambda: "mq.dmz.corp.test")

    async def _resolve(self, name):
        self.asked.append(name)
        return ("127.0.0.1", self.known[name]) if name in self.known else None


@pytest.fixture
def dns(tmp_path):
    return Dns(tmp_path)


async def test_pac_file_chooses_by_url_host_and_own_address(far, programs, tiny, pac):
    socks = Microsocks(programs)
    path = pac(f"""
        function FindProxyForURL(url, host) {{
            alert("choosing");
            if (!isPlainHostName(host) || myIpAddress() != "127.0.0.7") return "DIRECT";
            if (shExpMatch(url, "https:*")) return "SOCKS5 127.0.0.1:{socks.port}";
            return "PROXY 127.0.0.1:{free_port()}; QUIC x:1;proxy  127.0.0.1:{tiny.port} ;";
        }}""")
    router = far.router(pac_files=(path,), network_interface="127.0.0.7")
    assert await far.deliver(router) == f"proxy http://127.0.0.1:{tiny.port} from PAC file {path}"
    await far.deliver(router, "https")
    assert "tinyproxy" in far.posts[0].headers["via"]
    assert far.posts[1].peer == Microsocks.OWN_ADDRESS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
async def test_pac_file_is_read_however_it_was_saved(far, pac, encoding):
    path = pac("// Zürich\r\n" + returning("DIRECT"), encoding=encoding)
    assert await far.deliver(far.router(pac_files=(path,))) == f"direct from PAC file {path}"


async def test_first_pac_file_that_works_is_used(far, tiny, tmp_path):
    script = returning(f"PROXY 127.0.0.1:{tiny.port}").encode()
    urls = [
        f"http://127.0.0.1:{await far.scripted(reply)}/proxy.pac"
        for reply in (answer(404), answer(200, body=script))
    ]
    router = far.router(pac_files=(tmp_path / "absent.pac", *urls))
    assert (await far.deliver(router)).endswith(f":{tiny.port} from PAC file {urls[1]}")
    absent, not_found, working = await router.check(far.urls["http"])
    assert absent.detail == "cannot read it: No such file or directory"
    assert "HTTP 404" in not_found.detail
    assert working.verdict is CheckStatus.OK


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("<html>Please log in</html>", "the script failed"),
        ("", "the script failed"),
        ("function FindProxyForURL(url, host) { throw 1; }", "the script failed"),
        ("function FindProxyForURL(url, host) { }", 'returned "undefined"'),
        (returning("PROXY 127.0.0.1:99999"), 'returned "PROXY 127.0.0.1:99999"'),
        (returning("PROXY al:pw@127.0.0.1:1"), "returned a login"),
        (returning(f"PROXY 127.0.0.1:{free_port()}"), "connection refused"),
    ],
    ids=["page", "empty", "throws", "silent", "bad port", "login", "dead proxy"],
)
async def test_useless_pac_file_does_not_lead_out_directly(far, pac, script, cause):
    error = await failure_of(far.router(pac_files=(pac(script),)), far.urls["http"])
    assert cause in str(error)
    assert far.seen == []


async def test_looping_script_is_ended(far, pac):
    path = pac("function FindProxyForURL(url, host) { for (;;) {} }")
    error = await failure_of(far.router(pac_files=(path,), seconds=1), far.urls["http"])
    assert "did not finish within 1 s" in str(error)
    commands = [" ".join(child.cmdline()) for child in psutil.Process().children()]
    assert not [command for command in commands if "pac_child" in command]


async def test_missing_extra_is_named(far, pac, monkeypatch):
    monkeypatch.setattr("meterd.base.resources.find_spec", lambda _name: None)
    error = await failure_of(far.router(pac_files=(pac(returning("DIRECT")),)), far.urls["http"])
    assert 'pip install ".[proxy]"' in str(error)


async def test_discovery_is_off_unless_asked_for(far, dns, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    assert await far.deliver(far.router(wpad=dns.wpad)) == "direct"
    assert dns.asked == []


async def test_environment_comes_after_the_proxies_and_before_wpad(
    far, dns, programs, open_folder, monkeypatch
):
    port = Tinyproxy(programs, open_folder, user="al", password="a-b").port
    monkeypatch.setenv("HTTPS_PROXY", f"http://al:a%2Db@127.0.0.1:{port}/")
    router = far.router(proxy_at(free_port()), autodiscovery=True, wpad=dns.wpad)
    assert await far.deliver(router, "https") == f"proxy http://127.0.0.1:{port} from $HTTPS_PROXY"
    assert dns.asked == []


async def test_no_proxy_leads_out_directly_only_if_no_proxy_is_configured(far, dns, monkeypatch):
    monkeypatch.setenv("http_proxy", f"127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "localhost")
    options = {"autodiscovery": True, "wpad": dns.wpad}
    await failure_of(far.router(proxy_at(free_port()), **options), far.urls["http"])
    assert far.seen == []
    assert await far.deliver(far.router(**options)) == "direct from $no_proxy"
    assert dns.asked == []


async def test_wpad_asks_in_each_of_the_machines_domains(far, dns, tiny):
    heard = []
    script = returning(f"PROXY 127.0.0.1:{tiny.port}").encode()
    dns.known["wpad.lab.acme.test"] = await far.scripted(answer(404))
    dns.known["wpad.acme.test"] = await far.scripted(answer(200, body=script), heard=heard)
    route = await far.deliver(far.router(autodiscovery=True, wpad=dns.wpad))
    assert route.endswith(f":{tiny.port} from PAC file http://wpad.acme.test/wpad.dat")
    assert heard[0].startswith("GET /wpad.dat HTTP/1.1\r\nHost: wpad.acme.test\r\n")


async def test_discovery_that_finds_nothing_goes_direct_and_climbs_no_domain(far, dns):
    dns.known["wpad.acme.test"] = await far.scripted(answer(404))
    assert await far.deliver(far.router(autodiscovery=True, wpad=dns.wpad)) == "direct"
    assert dns.asked == ["wpad.dmz.corp.test", "wpad.lab.acme.test", "wpad.acme.test"]


@pytest.mark.parametrize("dead_proxy_is_in", ["edition.xml", "environment"])
@pytest.mark.parametrize("wpad_answers", [True, False])
async def test_discovery_never_leads_round_a_dead_proxy(
    far, dns, monkeypatch, dead_proxy_is_in, wpad_answers
):
    if wpad_answers:
        script = returning("DIRECT").encode()
        dns.known["wpad.acme.test"] = await far.scripted(answer(200, body=script))
    proxies = [proxy_at(free_port())]
    if dead_proxy_is_in == "environment":
        monkeypatch.setenv("http_proxy", proxies.pop().url)
    await failure_of(far.router(*proxies, autodiscovery=True, wpad=dns.wpad), far.urls["http"])
    assert "wpad.acme.test" in dns.asked
    assert far.seen == []
