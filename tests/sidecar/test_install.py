"""Options are worked into a site's own files, however those were written."""

import pytest

from meterd.base.secret import Secret
from meterd.sidecar.install import InitOptions, make_draft, write_site
from meterd.upload.routes.settings import Proxy
from tests.support.lines import CONTRACT
from tests.support.openssl import make_authority
from tests.support.parties import Licensee

OLD = Proxy("http", "old.example", 1)
OLD_XML = "<http_proxy><proxy_host>old.example</proxy_host><proxy_port>1</proxy_port></http_proxy>"
START = f"<c><!-- Zürich <http_proxy></http_proxy> --><contract_id>{CONTRACT}</contract_id>"
EDITIONS = {
    "the template": (None, ()),
    "no proxy section": (f"{START}</c>".encode(), ()),
    "another proxy": (f"{START}<proxy>{OLD_XML}</proxy></c>".encode(), (OLD,)),
    "capitals": (f"{START}<PROXY>{OLD_XML.replace('http_', 'HTTP_')}</PROXY></c>".encode(), (OLD,)),
    "UTF-16": (f"{START}<proxy/></c>".encode("utf-16"), ()),
    "Latin-1": (f'<?xml version="1.0" encoding="latin1"?>{START}</c>'.encode("latin-1"), ()),
}


@pytest.fixture
def conf(tmp_path):
    return Licensee(None, tmp_path).conf


def apply(conf, source=(), **options):
    return write_site(conf, make_draft(conf, InitOptions(CONTRACT, dict(source), **options)).files)


@pytest.mark.parametrize("scheme", ["https", "socks5"])
@pytest.mark.parametrize("how", EDITIONS)
def test_a_proxy_is_tried_first_and_a_new_password_replaces_the_old(conf, how, scheme):
    content, others = EDITIONS[how]
    if content:
        (conf / "edition.xml").write_bytes(content)
    for password in ("$env.HOME", " <!-- &ü\\1 ", "plain"):
        proxy = Proxy(scheme, "proxy.example", 8080, "CORP\\ann", Secret(password))
        assert apply(conf, proxy=proxy).routes.proxies == (proxy, *others)
    assert ("Zürich" if content else "Repeat this block") in (conf / "edition.xml").read_text()


def test_another_type_of_source_replaces_the_old_ones_settings(conf):
    (conf / "password.txt").write_text("secret\n")
    source = {"type": "mqtt", "url": "mqtt://h:1", "user": "u", "password.file": "password.txt"}
    assert apply(conf, source).source.broker.password == Secret("secret")
    assert "# The length of time that each audit line" in (conf / "meterd.yaml").read_text()


def test_an_authority_is_copied_to_where_the_service_can_read_it(conf, tmp_path):
    given = make_authority(tmp_path / "home") / "ca.pem"
    copy = apply(conf, ca_file=given).upload.ca_file
    assert (copy.parent, copy.read_bytes()) == (conf, given.read_bytes())
