"""Trouble that only the daemon knows of reaches its status."""

from datetime import date
from pathlib import Path

import pytest

from meterd.config.logging import LogSettings, start_logging
from meterd.formats.keys import Crypto, ReceiverKeys
from meterd.formats.licence import Licence
from meterd.sidecar.daemon import Daemon, log
from meterd.sidecar.site import Site
from meterd.sidecar.status import read_status
from meterd.trail.api import Trail
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import CONTRACT, key
from tests.support.openssl import make_authority
from tests.support.parties import Licensee


def watch(licensee, clock):
    """Returns a function that gives the daemon's problems."""
    site = Site.load(licensee.conf, clock)
    daemon = Daemon(site.settings.conf, site, Trail())
    return lambda: "\n".join(read_status(site, daemon._state()).problems)


@pytest.fixture
def licensee(tmp_path):
    return Licensee(None, tmp_path)


@pytest.fixture
def problems(licensee, clock):
    return watch(licensee, clock)


def test_a_loop_that_has_stood_still_for_a_minute(problems, clock):
    clock.advance(59)
    assert "no progress" not in problems()
    clock.advance(2)
    assert "no progress" in problems()


def test_a_clock_that_is_behind_what_has_been_metered(problems, clock):
    assert "gone back" not in problems()
    clock.step(-1800)
    assert "nothing is metered until it reaches 2026-03-05T00:00:00Z" in problems()


@pytest.mark.usefixtures("command")  # It puts the log's handlers back.
def test_a_log_on_a_full_disk_until_there_is_room(problems, tmp_path):
    (file := tmp_path / "full.log").symlink_to(Path("/dev/full"))
    start_logging(LogSettings(file=file), daemon=False)
    log.warning("anything")
    assert f"cannot write {file}: No space left on device" in problems()
    file.unlink()
    assert "cannot write" not in problems()
    assert "earlier records are missing" in file.read_text()


def test_a_licence_that_expires_until_it_is_replaced(licensee, clock):
    vendor = key("vendor receipt_key.pem", Crypto.MODERN)
    keys = ReceiverKeys(vendor.public, key("vendor envelope_key.pem", Crypto.MODERN).public)
    (licensee.conf / "receiver_public_key.txt").write_text(keys.pem())
    licensee.edition(licence="<file_path>acme.lic</file_path>")
    file = licensee.conf / "acme.lic"
    file.write_text(Licence(CONTRACT, expires=date(2026, 3, 5)).sign(vendor))
    problems = watch(licensee, clock)
    assert "acme.lic" not in problems()
    clock.step(86400)
    assert "acme.lic expired on 2026-03-05" in problems()
    file.unlink()
    assert "acme.lic: cannot read it" in problems()
    file.write_text(Licence(CONTRACT).sign(vendor))
    assert "acme.lic" not in problems()


@pytest.mark.parametrize("name", ["password.txt", "authority/ca.pem"])
def test_a_file_that_only_the_next_start_needs(licensee, clock, tmp_path, name):
    (tmp_path / "password.txt").write_text("secret")
    make_authority(tmp_path / "authority")
    licensee.configure(
        source={
            "broker": "mqtt://127.0.0.1:1",
            "user": "a",
            "password": {"file": "../password.txt"},
        },
        trail={"syslog": {"url": "tls://127.0.0.1:1", "ca_file": "../authority/ca.pem"}},
    )
    problems = watch(licensee, clock)
    assert name not in problems()
    (tmp_path / name).unlink()
    clock.advance(3601)
    assert name in problems()


def test_settings_that_kubernetes_mounts_and_swaps_through_links(licensee, clock):
    conf = licensee.conf
    files = list(conf.iterdir())
    for version in ("..old", "..new"):
        (conf / version).mkdir()
        for file in files:
            (conf / version / file.name).write_bytes(file.read_bytes())
            (conf / version / file.name).chmod(0o440)
    (conf / "..data").symlink_to("..old")
    for file in files:
        file.unlink()
        file.symlink_to(f"..data/{file.name}")
    problems = watch(licensee, clock)
    assert "signing key" not in problems()
    assert "could not start" not in problems()
    (conf / "..new/signing_key.pem").unlink()
    (conf / "..next").symlink_to("..new")
    (conf / "..next").replace(conf / "..data")
    assert "could not start again" in problems()
