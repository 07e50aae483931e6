import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meterd.base.resources import shipped
from meterd.base.secret import Secret
from meterd.errors import ConfigError
from meterd.sidecar.edition import Edition, Validation, read_edition
from meterd.upload.routes.settings import Proxy, RouteSettings

ID = "<contract_id>ACME</contract_id>"
FULL = """<?xml version="1.0" encoding="UTF-8"?>
<some_product_conf>
  <license>
    <edition>ENTERPRISE</edition>
    <community_edition_details><enabled_client_api>x</enabled_client_api></community_edition_details>
    <enterprise_edition_details>
      <license_type>HOT-STANDBY</license_type>
      <contract_id>ACME 2026</contract_id>
      <license_validation>ONLINE</license_validation>
      <online_password>007</online_password>
      <file_path>a.lic</file_path>
      <file_path> </file_path>
      <file_path>/etc/b.lic</file_path>
      <restricted_feature_set>$undefined</restricted_feature_set>
    </enterprise_edition_details>
    <audit_logs><path>../Zürich</path><automatic_upload>N</automatic_upload></audit_logs>
    <optional_features><feature id="mpn">N</feature></optional_features>
    <automatic_update_check>Y</automatic_update_check>
  </license>
  <keystore><file_path>not-a-licence</file_path><path>not-the-logs</path></keystore>
  <proxy>
    <socks_proxy>
      <proxy_host>[::1]</proxy_host><proxy_port>1080</proxy_port>
      <proxy_version>SOCKS4a</proxy_version>
    </socks_proxy>
    <http_proxy><proxy_host/><proxy_port/></http_proxy>
    <http_proxy>
      <proxy_host>gate</proxy_host><proxy_port>3128</proxy_port><proxy_scheme>https</proxy_scheme>
      <proxy_user>ACME\\al</proxy_user><proxy_password>é&amp;<![CDATA[<]]>&#x41;</proxy_password>
    </http_proxy>
    <pac_files><file_path>a.pac</file_path><file_url>http://intra/b.pac</file_url></pac_files>
    <proxy_autodiscovery>Y</proxy_autodiscovery>
    <network_interface>eth1</network_interface>
  </proxy>
</some_product_conf>
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Text is the inside of a root element, and bytes are the whole file."""
    (tmp_path / "conf").mkdir()
    monkeypatch.chdir(tmp_path)

    def read(content):
        path = Path("conf/edition.xml")
        path.write_bytes(content if isinstance(content, bytes) else f"<c>{content}</c>".encode())
        return read_edition(path)

    return read


def error_of(read, content):
    with pytest.raises(ConfigError) as caught:
        read(content)
    assert re.fullmatch(r"conf/edition\.xml:\d+: .+", str(caught.value))
    return str(caught.value)


def proxy(host="gate", port="3128", more=""):
    fields = f"<proxy_host>{host}</proxy_host><proxy_port>{port}</proxy_port>{more}"
    return f"{ID}<http_proxy>{fields}</http_proxy>"


def password(value, attributes=""):
    return f"{ID}<online_password {attributes}>{value}</online_password>"


SAVED = {
    "plain": lambda text: text.encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16 that claims UTF-8": lambda text: text.encode("utf-16"),
    "UTF-16 without a BOM": lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16-be"),
    "UTF-8 that claims UTF-16": lambda text: text.replace("UTF-8", "utf-16").encode(),
    "code page": lambda text: text.replace('"UTF-8"', "'windows-1252'").encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines first": lambda text: ("\n  \n" + text).encode(),
    "comment first": lambda text: ("<!-- Managed by Ansible -->\n" + text).encode(),
    "DOS end mark": lambda text: (text + "\x1a").encode(),
    "stray spaces": lambda text: (
        re.sub(r">([^<>\n]+)</", ">\n\t\\1\xa0 </", text).replace(">\n\t&#x41", ">&#x41").encode()
    ),
    "capitals": lambda text: re.sub(r"</?\w+", lambda tag: tag[0].upper(), text).encode(),
    "lower case": lambda text: re.sub(
        "ONLINE|SOCKS|HOT-\\w+", lambda m: m[0].lower(), text
    ).encode(),
    "words": lambda text: text.replace(">Y<", ">yes<").replace(">N<", ">False<").encode(),
    "namespace": lambda text: text.replace("_conf>", '_conf xmlns="urn:x">', 1).encode(),
    "doctype": lambda text: text.replace("?>", '?><!DOCTYPE c SYSTEM "absent.dtd">').encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_every_setting_is_read_however_the_file_was_saved(read, tmp_path, how):
    assert read(SAVED[how](FULL)) == Edition(
        contract="ACME 2026",
        validation=Validation.ONLINE,
        licence_type="HOT-STANDBY",
        online_password=Secret("007"),
        licence_files=(tmp_path / "conf/a.lic", Path("/etc/b.lic")),
        audit_folder=tmp_path / "Zürich",
        automatic_upload=False,
        routes=RouteSettings(
            proxies=(
                Proxy("socks4a", "::1", 1080),
                Proxy("https", "gate", 3128, "ACME\\al", Secret("é&<A")),
            ),
            pac_files=(tmp_path / "conf/a.pac", "http://intra/b.pac"),
            autodiscovery=True,
            network_interface="eth1",
        ),
        warnings=(),
    )


def test_shipped_file_and_a_bare_contract_id_give_the_same_defaults(read, tmp_path):
    text = shipped("conf/edition.xml").read_text()
    assert text.count("YOUR-CONTRACT-ID") == 1
    expected = Edition(
        "ACME",
        Validation.FILE,
        "PRODUCTION",
        None,
        (),
        tmp_path / "logs",
        True,
        RouteSettings(),
        (),
    )
    assert read(text.replace("YOUR-CONTRACT-ID", "ACME").encode()) == read(ID) == expected
    assert "still the placeholder" in read(text.encode()).warnings[0]


def test_minimal_file_needs_no_wrappers(read, tmp_path):
    edition = read(proxy() + "<audit_logs><path>..\\audit</path></audit_logs>")
    assert edition.routes.proxies == (Proxy("http", "gate", 3128),)
    assert (edition.audit_folder, edition.warnings) == (tmp_path / "audit", ())


@pytest.mark.parametrize(
    ("content", "contract"),
    [
        ("<license_type>DEMO</license_type>" + ID, "ACME"),
        ("<license_type>PRODUCTION</license_type><contract_id>DEMO</contract_id>", "DEMO"),
        ("<edition>community</edition>", "DEMO"),
    ],
)
def test_any_sign_of_a_demo_outranks_the_validation(read, content, contract):
    edition = read(content + "<license_validation>ONLINE</license_validation>")
    assert (edition.validation, edition.contract) == (Validation.DEMO, contract)
    assert edition.warnings == ()


def test_error_names_file_line_value_and_fix(read):
    text = '\n<?xml version="1.0"\n?>\n<c>\n' + proxy(port="80a") + "</c>"
    assert error_of(read, text.encode()) == (
        'conf/edition.xml:5: <proxy_port> is "80a"; expected a number from 1 to 65535'
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "<contract_id> is not set"),
        ("<contractid>A</contractid>", "did you mean <contract_id>?"),
        ("<contract_id>$env.ID</contract_id>", "add <env_prefix>"),
        ("<contract_id>A|B</contract_id>", 'without "|"'),
        ("<contract_id>A\nB</contract_id>", '"A\\nB"'),
        (ID + "\n<contract_id>B</contract_id>", ":2: <contract_id> is given twice"),
        (ID + "<edition>COMUNITY</edition>", "one of COMMUNITY, ENTERPRISE"),
        (ID + "<license_validation>CLOUD</license_validation>", "one of DEMO, FILE, ONLINE"),
        (ID + "<automatic_upload>maybe</automatic_upload>", "expected Y or N"),
        (ID + "<audit_logs>../x</audit_logs>", "put the folder in a <path>"),
        (ID + "<audit_logs><path>C:\\x</path></audit_logs>", "a folder of this machine"),
        (
            ID + "<audit_logs><path>a</path></audit_logs><audit_logs><path>b</path></audit_logs>",
            "<path> is given twice",
        ),
        (ID + "<http_proxy>gate:80</http_proxy>", "put <proxy_host> and <proxy_port> inside"),
        (ID + "<proxy>gate:80</proxy>", "put an <http_proxy> inside"),
        (ID + "<pac_files>a.pac</pac_files>", "put a <file_url> or <file_path> inside"),
        (ID + "<pac_files><file_url>intra/a</file_url></pac_files>", "not a usable URL"),
        (proxy(port=""), "<proxy_port> is not set"),
        (proxy(port="65536"), "from 1 to 65535"),
        (proxy(host="http://gate:80"), "only a host name"),
        (proxy(host="a..b"), "only a host name"),
        (proxy(more="<proxy_scheme>ftp</proxy_scheme>"), "one of http, https"),
        ("<license>\n\n</licence>", "close the <license> of line 1"),
        (b"", "one root element"),
        (b"<a/><b/>", "one root element"),
        (b"<c>\n\xe9</c>", ":2: not valid UTF-8"),
        (b'<?xml version="1.0" encoding="nope"?><c/>', 'unknown encoding "nope"'),
        (b'<?xml version="1.0" encoding="undefined"?><c/>', 'unknown encoding "undefined"'),
        ("<a>" * 100, "nested too deeply"),
        pytest.param("<a/>" * 5000, "more than 5000 elements", id="huge"),
    ],
)
def test_mistake_is_explained(read, content, words):
    assert words in error_of(read, content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ID + "<automatic_uplaod>N</automatic_uplaod>", "did you mean <automatic_upload>?"),
        (ID + "<audit_logs><pth>x</pth></audit_logs>", "did you mean <path>?"),
        (f"<licence>{ID}</licence>", "did you mean <license>?"),
        (ID + "<proxy><http-proxy/></proxy>", "did you mean <http_proxy>?"),
        (proxy(more="<proxy_username>a</proxy_username>"), "did you mean <proxy_user>?"),
        (proxy(more="<password>a</password>"), "did you mean <proxy_password>?"),
        (proxy(more="<user>a</user>"), "did you mean <proxy_user>?"),
        (ID + "<proxy><proxy_host>g</proxy_host></proxy>", "move it into <http_proxy> or"),
        (ID + "<proxy><file_path>a.pac</file_path></proxy>", "or <pac_files>"),
        (proxy(host=""), "has no <proxy_host>"),
        (proxy(more="<proxy_password>a</proxy_password>"), "<proxy_user> is not set"),
        (ID + "<license_type>GOLD</license_type>", "expected one of DEMO"),
        (ID + "<license_validation>ONLINE</license_validation>", "<online_password> is not set"),
    ],
)
def test_setting_that_would_be_passed_over_gets_a_warning(read, content, words):
    (warning,) = read(content).warnings
    assert warning.startswith("conf/edition.xml:1: ")
    assert words in warning


@pytest.mark.parametrize(
    "doctype",
    [
        '[<!ENTITY e "ACME">]',
        '[<!ENTITY e SYSTEM "id.txt">]',
        'SYSTEM "id.dtd"',
        "[<!ENTITY % e ''>]",
    ],
)
def test_entities_are_never_expanded(read, tmp_path, doctype):
    (tmp_path / "conf/id.txt").write_text("ACME")
    (tmp_path / "conf/id.dtd").write_text('<!ENTITY e "ACME">')
    text = f"<!DOCTYPE c {doctype}><c><contract_id>&e;</contract_id></c>"
    assert "entities are never expanded" in error_of(read, text.encode())


@pytest.mark.parametrize(
    ("content", "value"),
    [
        (password("$env.PW") + "<env_prefix>env.</env_prefix>", " $from env "),
        (password("$OS_PW") + "<ENV_PREFIX>OS_</ENV_PREFIX>", " $from env "),
        (password("%env.PW", 'prop_prefix="%"') + "<env_prefix>env.</env_prefix>", " $from env "),
        (password("$credential.pw"), "from systemd"),
        (password("$env.PW", 'PROP_PREFIX=""'), "$env.PW"),
        (password("a$b"), "a$b"),
        (password(" a ", 'xml:space="preserve"'), " a "),
    ],
)
def test_password_comes_from_where_the_file_says(read, tmp_path, monkeypatch, content, value):
    (tmp_path / "pw").write_text("from systemd\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("PW", " $from env ")
    edition = read(content)
    assert (edition.online_password, edition.warnings) == (Secret(value), ())
    assert repr(value) not in repr(edition)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (password("$env.ABSENT") + "<env_prefix>env.</env_prefix>", "$ABSENT is not in the env"),
        (password("$env.PATH"), "add <env_prefix>env.</env_prefix>"),
        (password("$credential.pw"), "LoadCredential=pw:FILE"),
        (password("$hunter2"), 'prop_prefix=""'),
    ],
)
def test_undefined_variable_is_not_set_and_says_why(read, monkeypatch, content, words):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    edition = read(content)
    assert edition.online_password is None
    assert words in edition.warnings[0]
    assert "hunter2" not in repr(edition)


@pytest.mark.parametrize(
    "content",
    [
        password("a&hunter2"),
        password("a<hunter2>b"),
        password("a<hunter2/>b"),
        password("a") + password("hunter2"),
        proxy(host="al:hunter2@gate"),
        ID + "<pac_files><file_url>http://al:hunter2@intra/</file_url></pac_files>",
    ],
)
def test_no_error_shows_a_password(read, content):
    assert "hunter2" not in error_of(read, content)


def test_any_damage_gives_an_edition_or_one_line(read):
    whole = FULL.encode()

    @given(st.integers(0, len(whole)), st.integers(0, 40), st.binary(max_size=4))
    def check(start, length, patch):
        try:
            outcome = read(whole[:start] + patch + whole[start + length :]).warnings
        except ConfigError as error:
            outcome = [str(error)]
        assert all(re.fullmatch(r"conf/edition\.xml:\d+: .+", line) for line in outcome)

    check()
