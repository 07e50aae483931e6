from datetime import timedelta

import pytest

from meterd.base.secret import Secret
from meterd.config.yamlfile import read_yaml
from meterd.errors import ConfigError

TEXT = """# Zürich
source:
  user: Zoë
  password: 007
  tls: yes
  topics:
    - a/b
    - "c:\xa0#"
slot: 10m
"""
SAVED = {
    "plain": TEXT.encode(),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a BOM": TEXT.encode("utf-16-le"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "DOS end mark": TEXT.encode() + b"\x1a",
    "unseen line ends": TEXT.replace("\n", " \t\xa0\n").encode(),
    "tabs before values": TEXT.replace(": ", ":\t").encode(),
    "pasted from a web page": TEXT.replace(" ", "\xa0").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "meterd.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_yaml(path)

    return read


@pytest.mark.parametrize("how", SAVED)
def test_file_reads_the_same_however_it_was_saved(read, how):
    root = read(SAVED[how])
    source = root.section("source")
    assert source.text("user") == "Zoë"
    assert source.secret("password") == Secret("007")
    assert source.boolean("tls", False) is True
    assert source.texts("topics") == ("a/b", "c:\xa0#")
    assert root.duration("slot") == timedelta(minutes=10)
    root.finish()


@pytest.mark.parametrize(
    "value", ["007", "no", "1e3", "null", "~", "12:30", "a#b", "a\xa0b", "a!&"]
)
def test_password_stays_text(read, value):
    assert read(f"password: {value}").secret("password") == Secret(value)


@pytest.mark.parametrize("value", ["", " ", "# later", "''"])
def test_key_without_a_value_is_not_set(read, value):
    assert read(f"password: {value}\nslot: 1m").secret("password") is None


@pytest.mark.parametrize(
    "value",
    ["!hunter2", "!hunter2 x", "!!hunter2", "&hunter2", "*hunter2", "[hunter2]", "@hunter2"],
)
def test_password_that_yaml_would_change_is_refused_and_not_shown(read, value):
    with pytest.raises(ConfigError, match=r"meterd\.yaml:2: .*quotes") as caught:
        read(f"user: al\npassword: {value}\n").secret("password")
    assert "hunter2" not in str(caught.value)


def test_secret_comes_from_environment_file_or_credential(read, tmp_path, monkeypatch):
    (tmp_path / "pw").write_bytes(b"kept \r\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("PW", "passed")
    root = read("a: {env: PW}\nb: {file: pw}\nc: {credential: pw}")
    assert [root.secret(key).value for key in "abc"] == ["passed", "kept ", "kept "]


def test_unknown_key_is_an_error_with_a_suggestion(read):
    root = read("upload:\n  evrey: 7d\n")
    root.section("upload").duration("every")
    with pytest.raises(ConfigError, match=r':2: upload\.evrey is not a setting; .* "every"\?'):
        root.finish()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a: 1\na: 2", ":2: a is given twice"),
        ("a:\n\tb: 1", ":2: not valid YAML: .* indent with spaces"),
        ("a: 1\nb: Zoë".encode("cp1252"), ":2: not valid UTF-8; save the file as UTF-8"),
        ("a: 1\nb: \x07", ":2: holds a control character"),
        ("just words", ':1: the file must hold "key: value" lines'),
    ],
)
def test_unreadable_file_is_refused_with_line_and_fix(read, content, words):
    with pytest.raises(ConfigError, match=words):
        read(content)


@pytest.mark.parametrize("nothing", ["null", "~", "Null", ""])
def test_null_as_a_program_writes_it_is_not_set(tmp_path, nothing):
    path = tmp_path / "meterd.yaml"
    path.write_text(f"url: {nothing}\nca_file: {nothing}\nupload: {nothing}\nuser: 'null'\n")
    top = read_yaml(path)
    assert (top.url("url"), top.path("ca_file"), top.section("upload").names()) == (None, None, [])
    assert top.text("user") == "null"
