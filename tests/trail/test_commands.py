import json
import stat

import pytest
from click.testing import CliRunner

from meterd.cli.main import meterd
from meterd.errors import ConfigError
from meterd.sidecar.changes import changed_settings
from meterd.sidecar.signing import rotate_key
from meterd.sidecar.site import Site
from meterd.trail.sealing.keys import read_key
from tests.support.parties import Licensee, Vendor
from tests.support.trail import Host, acra_lines, msgids, write_lines

KEY = bytes(range(160, 192))


def run(*args, expect=0):
    result = CliRunner().invoke(meterd, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


def test_verify_trail_names_file_and_line_and_exits_1(tmp_path):
    host = Host(tmp_path).run("a", "b")
    command = ("verify-trail", "--key", host.key_file, host.file)
    assert run(*command).stdout == "Verified: 4 records in 1 chain\n"
    host.file.write_bytes(host.file.read_bytes().replace(b'"b"', b'"c"'))
    assert run(*command, expect=1).stderr.startswith(f"{host.file}:3: ")
    document = json.loads(run(*command, "--json", expect=1).stdout)
    assert (document["verified"], document["faults"][0]["line"]) == (False, 3)


def test_acras_logs_need_their_option(tmp_path):
    (tmp_path / "key").write_text(KEY.hex())
    log = write_lines(tmp_path / "acra.log", acra_lines(KEY, [b'msg="a"', b'msg="b"']))
    command = ("verify-trail", "--key", tmp_path / "key", "--live", log)
    assert "use --acra" in run(*command, expect=1).stderr
    assert "Verified: 2 records" in run(*command, "--acra").stdout


@pytest.mark.parametrize("content", [None, "nothing of use"])
def test_an_anchor_that_cannot_be_read_is_never_passed_over(tmp_path, content):
    host, anchors = Host(tmp_path).run("a"), tmp_path / "anchors.txt"
    if content:
        anchors.write_text(content)
    with pytest.raises(ConfigError, match="no anchor"):
        run("verify-trail", "--key", host.key_file, "--anchor", anchors, host.file)


@pytest.mark.parametrize(
    "saved",
    [
        f"{KEY.hex().upper()}\r\n".encode("utf-16"),
        f"Key of broker 1:\n  {KEY.hex()}".encode("utf-8-sig"),
        KEY.hex(" ", 4).encode(),
    ],
)
def test_a_key_is_read_however_it_was_kept(tmp_path, saved):
    (tmp_path / "key").write_bytes(saved)
    assert read_key(tmp_path / "key") == KEY


@pytest.mark.parametrize("text", ["", KEY.hex()[1:], f"{KEY.hex()}\n{KEY[::-1].hex()}"])
def test_what_is_not_one_key_is_refused(tmp_path, text):
    (tmp_path / "key").write_text(text)
    with pytest.raises(ConfigError, match="not a trail key"):
        read_key(tmp_path / "key")


def test_msgids_are_listed():
    rows = {row["msgid"]: row for row in json.loads(run("trail", "msgids", "--json").stdout)}
    assert rows["CONTRACT_CREATE"]["crudType"] == "CREATE"
    assert [row.split()[0] for row in run("trail", "msgids").stdout.splitlines()] == list(rows)


@pytest.mark.parametrize("party", [Licensee, Vendor])
def test_new_key_works_for_either_daemon_and_never_overwrites(tmp_path, party):
    party(None, tmp_path)
    conf, logs = (tmp_path / "conf", tmp_path / "logs") if party is Licensee else [tmp_path] * 2
    with pytest.raises(ConfigError, match="move it to the auditor"):
        run("trail", "new-key", "--conf", conf)
    old, new = (conf / "trail_key.hex").rename(tmp_path / "old.hex"), conf / "trail_key.hex"
    run("trail", "new-key", "--conf", conf)
    assert stat.S_IMODE(new.stat().st_mode) == 0o600
    files = sorted(logs.glob("trail*.log"))
    assert [msgids(file.read_bytes().splitlines())[1] for file in files] == ["KEY_ROTATE"] * 2
    run("verify-trail", "--key", old, "--key", new, *files)
    run("verify-trail", "--key", old, *files, expect=1)


def test_changed_settings_are_named_and_a_new_signing_key_changes_no_password(tmp_path):
    source = {"type": "mqtt", "url": "mqtt://127.0.0.1:1", "user": "u", "password": "hunter2"}
    licensee = Licensee(None, tmp_path, source=source)
    site = Site.load(licensee.conf)
    assert changed_settings(site) == []
    rotate_key(licensee.conf, site.folder, site.settings.crypto)
    assert changed_settings(Site.load(licensee.conf)) == ["signing_key"]
    licensee.configure(source={"password": "hunter3"}, upload={"every": "1d"})
    assert changed_settings(Site.load(licensee.conf)) == ["source.password", "upload.every"]
    assert changed_settings(Site.load(licensee.conf)) == []
