import asyncio
import base64
import ssl
import struct
import subprocess
import sys

import psutil
import pytest
import spnego

from meterd.base.check_result import CheckStatus
from meterd.upload.routes import router as router_module
from meterd.upload.transport import MAX_REPLY_BYTES
from tests.support.far_end import answer, failure_of, far_fixture, proxy_at  # noqa: F401
from tests.support.programs import free_port

MARK = "Meterd-Receiver: 1"


def url_at(port, scheme="http"):
    return f"{scheme}://127.0.0.1:{port}/"


async def stall(_reader, _writer):
    await asyncio.Event().wait()


async def splice(reader, writer, port):
    async def copy(source, sink):
        while data := await source.read(1 << 16):
            sink.write(data)
        sink.close()

    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
    finally:
        far_writer.close()


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_without_proxies_the_route_is_direct(far, scheme):
    assert await far.deliver(far.router(), scheme) == "direct"


@pytest.mark.parametrize("status", [400, 401, 407, 413, 429, 500, 503])
async def test_receivers_own_refusal_is_final(far, status):
    heard = []
    headers = (MARK, "Retry-After: 7", "Proxy-Authenticate: Basic")
    first = await far.scripted(answer(status, *headers, body=b"no"), heard=heard)
    router = far.router(proxy_at(first, "http", "al", "pw"), proxy_at(free_port()))
    reply = await router.post(far.urls["http"], {}, b"x")
    assert (reply.status, reply.body, reply.headers["retry-after"]) == (status, b"no", "7")
    assert reply.route == f"proxy http://127.0.0.1:{first}"
    assert "Authorization" not in "".join(heard)


@pytest.mark.parametrize("status", [200, 302, 403, 502, 503])
async def test_answer_not_from_the_receiver_gives_way_to_the_next_route(far, caplog, status):
    ports = [await far.scripted(answer(status)), await far.scripted(answer(200, MARK, body=b"ok"))]
    reply = await far.router(*map(proxy_at, ports)).post(far.urls["http"], {}, b"x")
    assert reply.body == b"ok"
    assert f"127.0.0.1:{ports[0]}: HTTP {status} from something that is not" in caplog.text


async def test_foreign_answer_on_the_last_route_is_returned_with_the_earlier_failures(far):
    dead, last = proxy_at(free_port()), proxy_at(await far.scripted(answer(502)))
    reply = await far.router(dead, last).post(far.urls["http"], {}, b"x")
    assert reply.status == 502
    assert reply.route.startswith(f"proxy {last.url} [after proxy {dead.url}: cannot connect")


async def test_when_all_proxies_fail_each_is_named_and_nothing_slips_out(far):
    busy = proxy_at(await far.scripted(answer(429, "Retry-After: 120")))
    dead = proxy_at(free_port())
    error = await failure_of(far.router(busy, dead), far.urls["http"])
    assert f"proxy {busy.url}: HTTP 429" in str(error)
    assert f"proxy {dead.url}: cannot connect to 127.0.0.1:{dead.port} (connection ref" in str(
        error
    )
    assert (error.status, error.retry_after) == (429, 120)
    assert far.seen == []


async def test_route_that_worked_goes_first_for_a_while(far, monkeypatch):
    heard = []
    flaky = await far.scripted(answer(503), answer(200, MARK, body=b"first"), heard=heard)
    router = far.router(proxy_at(flaky), proxy_at(await far.scripted(answer(200, MARK))))
    for _ in range(3):
        await router.post(far.urls["http"], {}, b"x")
    assert len(heard) == 1
    monkeypatch.setattr(router_module, "REMEMBER_SECONDS", 0)
    assert (await router.post(far.urls["http"], {}, b"x")).body == b"first"


async def test_route_that_stops_working_is_tried_once_and_left(far):
    heard = []
    first = await far.scripted(answer(200, MARK), answer(503), heard=heard)
    router = far.router(proxy_at(first), proxy_at(await far.scripted(answer(201, MARK))))
    statuses = [(await router.post(far.urls["http"], {}, b"x")).status for _ in range(3)]
    assert (statuses, len(heard)) == ([200, 201, 201], 2)


async def test_redirect_is_not_followed(far):
    port = await far.scripted(answer(307, f"Location: {far.urls['http']}"))
    assert (await far.router().post(url_at(port), {}, b"x")).status == 307
    assert far.seen == []


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_each_stalling_route_has_its_own_deadline_and_is_hung_up_on(far, scheme):
    port = await far.serve(stall)
    proxies = [proxy_at(port, kind) for kind in ("http", "https", "socks4a", "socks5")]
    error = await failure_of(far.router(*proxies, seconds=0.2), far.urls[scheme])
    assert str(error).count("no answer within 0.2 s") == 4
    await asyncio.sleep(0)
    connections = psutil.Process().net_connections()
    assert not [each for each in connections if each.raddr and each.raddr.port == port]


async def test_trickling_answer_does_not_extend_the_deadline(far):
    async def trickle(_reader, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n")
        while not writer.is_closing():
            writer.write(b"x")
            await asyncio.sleep(0.02)

    error = await failure_of(far.router(seconds=0.3), url_at(await far.serve(trickle)))
    assert "no answer within 0.3 s" in str(error)


async def test_no_connection_outlives_a_call(far):
    closed = asyncio.Event()

    async def keep_alive(reader, writer):
        await reader.readuntil(b"the end")
        writer.write(answer(200, MARK))
        try:
            await reader.read()
        finally:
            closed.set()

    router = far.router()
    await router.post(url_at(await far.serve(keep_alive)), {}, b"the end")
    await asyncio.wait_for(closed.wait(), 10)


async def test_reply_is_taken_up_to_the_limit_and_no_further(far):
    port = await far.scripted(*(answer(200, body=bytes(MAX_REPLY_BYTES + n)) for n in (0, 1)))
    assert len((await far.router().post(url_at(port), {}, b"x")).body) == MAX_REPLY_BYTES
    assert "larger than 8 MiB" in str(await failure_of(far.router(), url_at(port)))


@pytest.mark.parametrize(
    ("sent", "scheme", "cause"),
    [
        (b"", "http", "closed before an answer"),
        (b"", "https", "closed before an answer"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "http", "not HTTP"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "https", "not HTTP"),
        (answer(200, body=b"receipt")[:-2], "http", "cut short"),
        (b"HTTP/1.1 200 OK\r\n" + b"A: b\r\n" * 1000, "https", "not HTTP"),
        (b"x" * 100_000, "https", "not HTTP"),
        (answer(200), "https", "no TLS with localhost"),
    ],
    ids=range(8),
)
async def test_broken_answer_is_an_upload_error(far, sent, scheme, cause):
    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(sent)
        writer.write_eof()
        await reader.read()

    error = await failure_of(far.router(proxy_at(await far.serve(handle))), far.urls[scheme])
    assert cause in str(error)


async def test_unusable_url_is_an_upload_error(far):
    assert "check the URL" in str(await failure_of(far.router(), "http://127.0.0.1:99999/"))


async def test_untrusted_receiver_gets_nothing(far):
    error = await failure_of(far.router(ca_file=None), far.urls["https"])
    assert "the certificate of localhost is not trusted" in str(error)
    misnamed = far.urls["https"].replace("localhost", "127.0.0.1")
    assert "mismatch" in str(await failure_of(far.router(), misnamed))
    assert far.seen == []


@pytest.mark.parametrize(
    "save",
    [
        ssl.PEM_cert_to_DER_cert,
        lambda pem: ("# Zürich\n" + pem).replace("\n", " \r\n").encode("utf-8-sig"),
        lambda pem: (pem + pem).encode("utf-16"),
    ],
    ids=["DER", "commented", "UTF-16 bundle"],
)
async def test_ca_file_is_read_however_it_was_saved(far, tmp_path, save):
    (tmp_path / "ca").write_bytes(save(far.ca_file.read_text()))
    await far.deliver(far.router(ca_file=tmp_path / "ca"), "https")


@pytest.mark.parametrize("content", [None, b"", b"hello"])
async def test_unusable_ca_file_is_named(far, tmp_path, content):
    if content is not None:
        (tmp_path / "ca").write_bytes(content)
    error = await failure_of(far.router(ca_file=tmp_path / "ca"), far.urls["https"])
    assert f"direct: {tmp_path}/ca: " in str(error)


@pytest.mark.parametrize(("interface", "peer"), [("127.0.0.7", "127.0.0.7"), ("lo", "127.0.0.1")])
async def test_connection_leaves_from_the_chosen_interface(far, interface, peer):
    await far.deliver(far.router(network_interface=interface))
    assert far.posts[0].peer == peer


async def test_unknown_interface_is_not_replaced_by_another(far):
    error = await failure_of(far.router(network_interface="nosuch0"), far.urls["http"])
    assert '<network_interface> is "nosuch0"' in str(error)
    assert far.seen == []


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_socks4a_leaves_the_name_to_the_proxy(far, scheme):
    """Neither dante nor microsocks speaks 4a, so this server follows the protocol's text."""
    heard = []

    async def socks4a(reader, writer):
        version, command, port, address = struct.unpack("!BBH4s", await reader.readexactly(8))
        user, name = await reader.readuntil(b"\0"), await reader.readuntil(b"\0")
        heard.append((version, command, address[:3], address[3] > 0, user, name))
        writer.write(b"\0\x5a" + bytes(6))
        await splice(reader, writer, port)

    await far.deliver(far.router(proxy_at(await far.serve(socks4a), "socks4a", "al")), scheme)
    assert heard == [(4, 1, bytes(3), True, b"al\0", b"localhost\0")]


async def test_tunnel_survives_a_chunked_page_in_mid_login(far, tmp_path, monkeypatch):
    (tmp_path / "users").write_text("ACME:al:pw\n")
    monkeypatch.setenv("NTLM_USER_FILE", str(tmp_path / "users"))

    async def proxy(reader, writer):
        server = spnego.server(protocol="ntlm", options=spnego.NegotiateOptions.use_ntlm)
        while True:
            head = await reader.readuntil(b"\r\n\r\n")
            token = head.partition(b"NTLM ")[2].strip()
            challenge = server.step(base64.b64decode(token)) if token else b""
            if server.complete:
                break
            writer.write(
                b"HTTP/1.1 407 X\r\nTransfer-Encoding: chunked\r\nProxy-Authenticate: NTLM "
                + base64.b64encode(challenge)
                + b"\r\n\r\na;x=y\r\n0123456789\r\n0\r\nTrailer: 1\r\n\r\n"
            )
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await splice(reader, writer, int(head.split()[1].rpartition(b":")[2]))

    await far.deliver(
        far.router(proxy_at(await far.serve(proxy), "http", "ACME\\al", "pw")), "https"
    )


async def test_check_sends_one_get_and_no_body(far):
    (finding,) = await far.router().check(far.urls["https"] + "healthz")
    assert (finding.verdict, finding.subject) == (CheckStatus.OK, "direct")
    assert [(seen.method, seen.path, seen.body) for seen in far.seen] == [("GET", "/healthz", b"")]


async def test_check_fails_when_no_route_reaches_the_receiver(far):
    router = far.router(proxy_at(free_port()), proxy_at(await far.scripted(answer(200))))
    dead, portal = await router.check(far.urls["http"])
    assert (dead.verdict, portal.verdict) == (CheckStatus.FAILED, CheckStatus.FAILED)
    assert "connection refused" in dead.detail
    assert "HTTP 200 from something that is not the receiver" in portal.detail


async def test_check_warns_of_a_receiver_in_trouble(far):
    (finding,) = await far.router().check(url_at(await far.scripted(answer(503, MARK))))
    assert finding.verdict is CheckStatus.WARNING
    assert "which answers HTTP 503" in finding.detail


def test_idle_router_imports_no_heavy_library():
    script = (
        "import sys; from meterd.upload.routes.router import Router, RouteSettings;"
        "Router(RouteSettings());"
        "print({'aiohttp', 'python_socks', 'spnego', 'pacparser'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
