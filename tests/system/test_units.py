"""The systemd files, as `meterd install-units` writes them and systemd's own tools judge them."""

import subprocess

import pytest

from tests.support.programs import meterd, which

UNITS = ["meterd.service", "meterd-receiver.service"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    meterd("install-units", "--root", root)
    meterd("install-units", "--receiver", "--root", root)
    return root


def run(program, *args):
    return subprocess.run([which(program), *args], capture_output=True, text=True)


def verify(path):
    return run("systemd-analyze", "verify", "--recursive-errors=no", path)


@pytest.mark.parametrize("unit", UNITS)
def test_systemd_finds_no_fault_and_would_find_a_misspelt_key(root, unit, tmp_path):
    path = root / "etc/systemd/system" / unit
    done = verify(path)
    assert done.returncode == 0, done.stderr
    (tmp_path / unit).write_text(path.read_text().replace("WatchdogSec", "WatchDogSec"))
    assert verify(tmp_path / unit).returncode != 0


@pytest.mark.parametrize("unit", UNITS)
def test_the_exposure_is_2_or_less(root, unit):
    path = root / "etc/systemd/system" / unit
    done = run("systemd-analyze", "security", "--offline=true", "--threshold=20", path)
    assert done.returncode == 0, done.stdout


def test_sysusers_makes_the_users_that_the_units_and_folders_name(root):
    done = run("systemd-sysusers", f"--root={root}")
    assert done.returncode == 0, done.stderr
    users = {row.split(":")[0] for row in (root / "etc/passwd").read_text().splitlines()}
    assert users == {"meterd", "meterd-receiver"}
    for user in users:
        assert f"\nUser={user}\n" in (root / f"etc/systemd/system/{user}.service").read_text()
        assert f" {user} {user}\n" in (root / f"etc/tmpfiles.d/{user}.conf").read_text()
