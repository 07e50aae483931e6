import json
import stat
import subprocess
import sys
import zipfile

import click
import pytest

import meterd
from meterd.base import resources as extras
from meterd.cli.main import meterd as top
from meterd.cli.options import default_conf
from meterd.sidecar.site import Site
from meterd.upload.state import update_upload_state
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import texts
from tests.support.parties import Licensee, Vendor
from tests.support.programs import which


@pytest.fixture
def site(tmp_path):
    return Licensee(None, tmp_path / "site")


def paths(command, *path):
    yield path
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from paths(command.get_command(context, name), *path, name)


def test_version(command):
    assert command("--version").out == f"meterd {meterd.__version__}\n"


def test_every_command_describes_itself(command):
    for path in paths(top):
        usage, description = command(*path, "--help").out.split("\n\n")[:2]
        assert usage.startswith(" ".join(["Usage: meterd", *path]))
        assert description.strip().endswith("."), path


def test_init_writes_the_defaults_and_keeps_secrets_private(command, tmp_path):
    command("init", tmp_path, "--contract", "A&B <2026>")
    site = Site.load(tmp_path / "conf")
    assert (site.contract, site.settings.edition.validation) == ("A&B <2026>", "FILE")
    assert (site.settings.slot, site.settings.upload.every.days) == (600, 7)
    assert site.should_upload
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("conf/*")}
    assert (modes["signing_key.pem"], modes["trail_key.hex"]) == (0o600, 0o600)
    assert not modes["edition.xml"] & 0o007
    public = [which("openssl"), "pkey", "-pubout", "-in", tmp_path / "conf/signing_key.pem"]
    assert subprocess.check_output(public) == site.folder.public_key.read_bytes()


def test_init_again_overwrites_nothing(command, tmp_path):
    command("init", tmp_path, "--contract", "FIRST")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    said = command("init", tmp_path, "--contract", "SECOND", "--crypto", "modern", expect=1).err
    assert "Kept as it was" in said
    assert 'did not change: the contract, which is still "FIRST"; crypto.' in said
    assert {path: path.read_bytes() for path in before} == before


def test_init_again_names_each_option_that_it_did_not_apply(command, tmp_path):
    first = ("init", tmp_path, "--contract", "A", "--slot", "5m", "--mosquitto-log", "/a.log")
    command(*first)
    command(*first[:4])
    command(*first[:4], "--slot", "300s")
    said = command(*first, "--every", "1d", "--mosquitto-log", "/b.log", expect=1).err
    assert "did not change: source.path; upload.every." in said


def test_the_log_and_the_trail_follow_the_audit_folder(site, tmp_path):
    edition = site.conf / "edition.xml"
    edition.write_text(edition.read_text().replace("../logs", str(tmp_path / "moved")))
    settings = Site.load(site.conf).settings
    assert settings.logging.file == tmp_path / "moved/meterd.log"
    assert settings.trail.file == tmp_path / "moved/trail.log"


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"retention": "6M"}, "minutes or months; write 6m for minutes, or 186d for months"),
        ({"retention": "6m15d"}, "minutes or months"),
        ({"retention": "1.000d"}, "thousands or a fraction"),
        ({"retention": "6 months"}, "months and years in days"),
        ({"retention": 180}, "such as 30s"),
        ({"trail": {"every": "1M"}}, "minutes or months"),
        ({"trail": {"max_size": 10}}, "10B or 10MB"),
        ({"logging": {"max_size": 10}}, "10B or 10MB"),
    ],
)
def test_no_setting_that_deletes_is_guessed_at(command, site, settings, fix):
    site.configure(**settings)
    assert fix in command("sync", "--conf", site.conf, expect=2).err


@pytest.mark.parametrize(
    "settings",
    [{"pages": {"login_lasts": "1M"}}, {"trail": {"every": "6M"}}, {"logging": {"max_size": 10}}],
)
def test_nor_is_one_of_the_receivers(command, tmp_path, settings):
    Vendor(None, tmp_path, **settings)
    assert (
        "ambiguous" in command("receiver", "month-end", "--conf", tmp_path, "2026-03", expect=2).err
    )


def test_a_doubtful_value_that_is_valid_keeps_its_meaning_and_gets_a_warning(site):
    site.configure(slot="10M", retention="6m", upload={"every": "1M"}, trail={"every": "1H30M"})
    settings = Site.load(site.conf).settings
    assert (settings.slot, settings.trail.every.seconds) == (600, 5400)
    every, retention = settings.warnings
    assert "is read as 1m" in every
    assert "retention is only 6m (m means minutes)" in retention


@pytest.mark.parametrize(
    ("key_mode", "folder_mode", "verdict"),
    [
        (0o440, 0o755, "ok"),
        (0o400, 0o750, "ok"),
        (0o660, 0o2770, "ok"),
        (0o660, 0o770, "FAILED"),
        (0o444, 0o755, "FAILED"),
    ],
)
def test_a_key_may_be_open_to_its_group_as_kubernetes_mounts_it(
    command, site, key_mode, folder_mode, verdict
):
    (site.conf / "signing_key.pem").chmod(key_mode)
    site.conf.chmod(folder_mode)
    assert f"{verdict:<8}signing key" in command("check", "--conf", site.conf, expect=1).out


def test_status_forgets_the_errors_of_steps_that_are_switched_off(command, site):
    def status():
        return json.loads(command("status", "--json", "--conf", site.conf, expect=1).out)

    update_upload_state(site.folder, validation_error="wrong password", upload_error="refused")
    site.edition(kind="ONLINE")
    assert status()["last_error"] == "wrong password"
    assert "<online_password> is not set" in "".join(status()["problems"])
    site.edition(kind="FILE", audit="<automatic_upload>N</automatic_upload>")
    assert (status()["last_error"], status()["problems"][1:]) == (None, [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--contract", "A|B"], "--contract must be"),
        (["--slot", "7m"], "divide an hour"),
        (["--every", "weekly"], "weekly"),
        (["--receiver-url", "http://vendor.test/"], "needs --receiver-key"),
        (["--receiver-key", "nowhere.txt"], "nowhere.txt"),
        (["--mqtt-url", "localhost"], "mqtt"),
    ],
)
def test_init_with_a_bad_option_writes_nothing(command, tmp_path, options, cause):
    assert cause in command("init", tmp_path, "--contract", "A", *options, expect=2).err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["check", "status", "upload", "sync", "rotate-key"])
def test_bad_configuration_gets_one_line_with_file_place_and_fix(command, site, name):
    site.edition(
        proxy="\n<http_proxy><proxy_host>h</proxy_host><proxy_port>80a</proxy_port></http_proxy>"
    )
    assert command(name, "--conf", site.conf, expect=2) == (
        "",
        f'meterd: {site.conf}/edition.xml:2: <proxy_port> is "80a"; '
        "expected a number from 1 to 65535\n",
    )


def test_the_daemon_refuses_bad_configuration_in_the_same_way(site):
    (site.conf / "meterd.yaml").write_text("source: {type: mosquitto-log, path: x}\nslto: 5m\n")
    (said,) = site.run("run", expect=2).stderr.splitlines()
    assert f"{site.conf}/meterd.yaml:2:" in said
    assert "slot" in said


def test_conf_defaults_to_the_variable_and_then_to_the_local_folder(command, site, monkeypatch):
    site.add_pending(lines := texts([1, 2]))
    monkeypatch.chdir(site.home)
    monkeypatch.delenv("METERD_CONF", raising=False)
    assert command("upload", "--dry-run").out.splitlines() == lines == site.pending()
    monkeypatch.setenv("METERD_CONF", "elsewhere")
    assert "elsewhere: no such folder" in command("upload", "--dry-run", expect=2).err


def test_the_templates_in_the_source_folder_are_not_taken_for_settings(tmp_path, monkeypatch):
    for name in ("conf/meterd.yaml", "meterd/__main__.py"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("METERD_CONF", raising=False)
    assert str(default_conf()) == "/etc/meterd"
    (tmp_path / "conf/signing_key.pem").touch()
    assert str(default_conf()) == "conf"


def test_export_holds_every_line_moves_none_and_overwrites_only_a_zip(command, site, tmp_path):
    site.folder.history.write_text("\n".join(texts([1, 2])))
    site.add_pending(texts([3]))
    command("export", tmp_path / "out.zip", "--conf", site.conf)
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        members = {name: archive.read(name).decode().splitlines() for name in archive.namelist()}
    assert members == {"audit_log.history.txt": texts([1, 2]), "audit_log.txt": texts([3])}
    assert "not a zip" in command("export", site.folder.pending, "--conf", site.conf, expect=2).err
    assert site.pending() == texts([3])


def test_after_rotate_key_old_and_new_lines_verify_with_one_file(command, site):
    old = Site.load(site.conf).keys.signing
    command("rotate-key", "--conf", site.conf)
    new = Site.load(site.conf).keys.signing
    assert new.public != old.public
    site.add_pending(texts([1], signer=old) + texts([2], signer=new))
    said = command("verify", "--json", "--key", site.folder.public_key, site.folder.pending).out
    assert '"valid": 2' in said


def test_decrypt_reads_what_openssl_encrypted_and_names_a_wrong_key(command, tmp_path):
    key, iv, body = bytes(range(24)).hex(), "00112233aabbccdd", tmp_path / "body"
    encrypt = [which("openssl"), "enc", "-des-ede3-cbc", "-K", key, "-iv", iv, "-out", body]
    subprocess.run(encrypt, input=b"a line\n", check=True)
    assert command("decrypt", "--key", key, "--iv", iv, body).out == "a line\n"
    wrong = command("decrypt", "--key", key[::-1], "--iv", iv, body, expect=1)
    assert "the key or IV is not this body's" in wrong.err
    assert "hex digits" in command("decrypt", "--key", "00", "--iv", iv, body, expect=2).err


@pytest.mark.parametrize("args", [["demo"], ["receiver", "init", "x"]])
def test_a_missing_extra_is_one_line_with_the_install_command(command, monkeypatch, args):
    monkeypatch.setattr(extras, "find_spec", lambda _name: None)
    (said,) = command(*args, expect=2).err.splitlines()
    assert f'pip install ".[{args[0]}]"' in said


def test_the_sidecar_imports_only_what_its_configuration_uses(site):
    script = (
        "import pathlib, sys, meterd.cli.main, meterd.sidecar.daemon as daemon;"
        "daemon.Site.load(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script, site.conf]).split())
    assert b"meterd.sources.mosquitto" in loaded
    unused = b"aiomqtt jinja2 meterd.receiver pacparser prometheus_client rich spnego sqlalchemy"
    unused += b" aiohttp click meterd.formats.invitation meterd.trail.outputs.syslog"
    assert loaded.isdisjoint(unused.split())
