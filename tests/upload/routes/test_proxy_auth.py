import pytest

from meterd.base.secret import Secret
from meterd.errors import ConfigError, UploadError
from meterd.upload.routes.proxy_auth import ProxyAuth
from meterd.upload.routes.settings import Proxy

DIGEST = 'Digest realm="a, b", nonce="n", qop="auth-int,auth"'


def login_of(user="al", password="pw"):
    return ProxyAuth(Proxy("http", "proxy", 1, user, Secret(password)), "GET", "/dir/index.html")


def answered(login, *challenges):
    login.answer(407, challenges)
    return login.headers()["Proxy-Authorization"]


def test_nothing_is_sent_unasked():
    assert login_of().headers() == {}


def test_basic_is_utf8_as_in_rfc_7617():
    assert answered(login_of("test", "123£"), 'Basic realm="foo"') == "Basic dGVzdDoxMjPCow=="


@pytest.mark.parametrize(
    ("algorithm", "response"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_digest_matches_the_example_of_rfc_7616(monkeypatch, algorithm, response):
    cnonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ"
    monkeypatch.setattr("secrets.token_hex", lambda _size: cnonce)
    header = answered(
        login_of("Mufasa", "Circle of Life"),
        f'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm={algorithm}, '
        'nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", opaque="FQhe/qaU"',
    )
    assert f'response="{response}"' in header
    assert 'opaque="FQhe/qaU"' in header


@pytest.mark.parametrize(
    ("challenges", "scheme"),
    [
        (['Basic realm="x"', DIGEST], "Digest"),
        ([f'Basic realm = "x, NTLM", {DIGEST}'], "Digest"),
        (["Negotiate, ntlm", DIGEST, "Basic"], "NTLM"),
        (['Digest nonce="n", algorithm=SHA-3', "BASIC"], "Basic"),
    ],
)
def test_strongest_login_on_offer_is_chosen(challenges, scheme):
    assert answered(login_of(), *challenges).split()[0] == scheme


def test_stale_nonce_is_renewed_once():
    login = login_of()
    answered(login, DIGEST)
    stale = 'Digest realm="a", nonce="fresh", stale=TRUE'
    assert 'nonce="fresh"' in answered(login, stale)
    with pytest.raises(UploadError, match="refused the Digest login"):
        answered(login, stale)


def test_quotes_and_backslashes_stay_inside_their_digest_field():
    assert 'username="ACME\\\\a\\"l", realm="a, b"' in answered(login_of('ACME\\a"l'), DIGEST)
    with pytest.raises(UploadError, match="line break"):
        answered(login_of("al\r\nX: y"), DIGEST)


def test_kerberos_alone_is_refused_by_name():
    with pytest.raises(UploadError, match=r"no login that meterd can use \(negotiate\)"):
        answered(login_of(), "Negotiate")


@pytest.mark.parametrize("token", ["AAAA", "TlRMTVNTUAACAAAA", "é"])
def test_damaged_ntlm_challenge_is_an_upload_error(token):
    login = login_of()
    answered(login, "NTLM")
    with pytest.raises(UploadError, match="malformed"):
        answered(login, f"NTLM {token}")


def test_without_the_extra_ntlm_gives_way_or_names_it(monkeypatch):
    monkeypatch.setattr("meterd.base.resources.find_spec", lambda _name: None)
    assert answered(login_of(), "NTLM", DIGEST).startswith("Digest")
    with pytest.raises(ConfigError, match='needs the "proxy" extra'):
        answered(login_of(), "NTLM")
