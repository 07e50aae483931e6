"""The tutorial's own commands, run in one shell against a real Mosquitto and a real receiver.

Every `sh` block of the page is run as it stands, except that its two ports become free ones. The
installation is a `console` block, and is left out: the test's meterd is already installed.
"""

import contextlib
import csv
import os
import re
import sys
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.programs import Programs, free_port

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
PORTS = ("18830", "8470")
SUBSCRIBERS = 3  # A fourth client connects and makes no request.
LIMIT = 2


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    home = tmp_path_factory.mktemp("tutorial")
    commands = "".join(re.findall("(?s)```sh\n(.*?)```", PAGE.read_text()))
    ports = {port: str(free_port()) for port in PORTS}
    script = home / "tutorial.sh"
    script.write_text(re.sub("|".join(PORTS), lambda found: ports[found[0]], commands))
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{env['PATH']}"}
    with contextlib.closing(Programs(home)) as programs:
        shell = programs.start("bash", "-euo", "pipefail", script, cwd=home, env=env)
        # One wait for each stage, so that a slow machine has time for all of them.
        folder = home / "meterd-tutorial"
        for name in ("sidecar.out", "changed.txt"):
            shell.wait_for((folder / name).exists, f"writing {name}")
        shell.wait_for(lambda: shell.process.poll() is not None, "the tutorial's end")
        assert shell.process.returncode == 0, shell.output
        return SimpleNamespace(folder=folder, output=shell.output)


def months(path):
    """There are two if the test runs over the end of a month."""
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_peak_is_the_three_clients_that_subscribed_and_not_the_idle_one(tutorial):
    log = (tutorial.folder / "mosquitto.log").read_text()
    assert log.count("New client connected") == SUBSCRIBERS + 1
    rows = months(tutorial.folder / "vendor.csv")
    assert max(Decimal(row["peak"]) for row in rows) == SUBSCRIBERS
    assert sum(int(row["seconds_over_limit"]) for row in rows) > 0
    assert {(row["limit"], row["missing"]) for row in rows} == {(str(LIMIT), "0")}


def test_both_sides_reach_the_same_figures(tutorial):
    assert months(tutorial.folder / "licensee.csv") == months(tutorial.folder / "vendor.csv")


def test_the_comparison_prints_what_the_page_shows(tutorial):
    shown = re.findall("(?s)```text\n(.*?)```", PAGE.read_text())[-1]
    printed = re.sub(r",\d{4}-\d\d,", ",2026-03,", tutorial.output)
    assert set(shown.splitlines()) <= set(printed.splitlines())


def test_the_changed_copy_fails_verification(tutorial):
    assert re.search(r"changed\.txt:[\d-]+: bad signature", tutorial.output)
    assert "exit code 1\n" in tutorial.output
