"""Trouble that only the daemon knows of reaches its status."""

from pathlib import Path

import pytest

from meterd.config.logging import LogSettings, start_logging
from meterd.sidecar.daemon import Daemon, log
from meterd.sidecar.site import Site
from meterd.sidecar.status import read_status
from meterd.trail.api import Trail
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.parties import Licensee


@pytest.fixture
def problems(tmp_path, clock):
    site = Site.load(Licensee(None, tmp_path).conf, clock)
    daemon = Daemon(site.settings.conf, site, Trail())
    return lambda: "\n".join(read_status(site, daemon._state()).problems)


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
