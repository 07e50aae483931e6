"""meterd installed away from its checkout, from a wheel and from a git URL."""

import contextlib
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import pytest

from tests.support.portal import Visitor
from tests.support.programs import Programs, which

CHECKOUT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation"]
DEMOS = {"wheel": ["--dir", "a demo", "--serve"], "git": ["--dir", "another"]}
ORIGINS = tuple(DEMOS)


@pytest.fixture(scope="module", autouse=True)
def without_the_checkout_on_the_path():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONPATH", raising=False)
        yield


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, requirement):
    """Its libraries are borrowed from the tests' own environment, so that nothing is fetched."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin/python"
    run(python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, requirement, cwd=folder)
    found = run(python, "-c", "import meterd; print(meterd.__file__)", cwd=folder)
    assert found.startswith(str(packages))
    return folder / "bin/meterd"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Both demos are started at once, since a demo mostly waits."""
    folder = tmp_path_factory.mktemp("installed")
    source, git = folder / "source", which("git")
    ignored = shutil.ignore_patterns(".venv*", ".git", ".*_cache", "tests", "__pycache__")
    shutil.copytree(CHECKOUT, source, ignore=ignored)
    run(git, "init", cwd=source)
    run(git, "add", ".", cwd=source)
    run(git, "-c", "user.name=t", "-c", "user.email=t@example.com", "commit", "-m.", cwd=source)
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, source)
    commands = {
        "wheel": install(folder / "wheel", *folder.glob("*.whl")),
        "git": install(folder / "git", f"git+{source.as_uri()}"),
    }
    shutil.rmtree(source)
    with contextlib.closing(Programs(folder)) as programs:
        yield {
            origin: SimpleNamespace(
                command=command,
                demo=programs.start(command, "demo", *DEMOS[origin], cwd=folder),
            )
            for origin, command in commands.items()
        }


@pytest.mark.parametrize("origin", ORIGINS)
def test_init_and_install_units_find_the_files_that_ship(installed, origin, tmp_path):
    command = installed[origin].command
    run(command, "init", "site", "--contract", "ACME-2026", cwd=tmp_path)
    for name in ("conf/edition.xml", "conf/meterd.yaml", "logs/README.txt"):
        first_line = (CHECKOUT / name).read_text().splitlines()[0]
        assert (tmp_path / "site" / name).read_text().startswith(first_line)
    run(command, "install-units", "--mosquitto", "--root", tmp_path, cwd=tmp_path)
    unit = (tmp_path / "etc/systemd/system/meterd.service").read_text()
    assert f"\nExecStart={command} run " in unit


def test_the_demo_shows_the_whole_job(installed):
    demo = installed["git"].demo
    assert demo.process.wait(150) == 0, demo.output
    for shown in ("counted", "key=", "openssl enc -d -des-ede3-cbc", "audit_log.history.txt"):
        assert shown in demo.output
    statement = demo.output.partition("$ meterd verify-statement")[2]
    assert ("is made up" in demo.output, "confirmed" in statement.lower()) == (True, True)
    assert "<svg" in Path(re.search("Open (.*report.html)", demo.output)[1]).read_text()


async def test_the_demo_stays_up_to_be_browsed(installed):
    demo = installed["wheel"].demo
    demo.wait_for_output("Press Ctrl-C")
    url, password = re.search(r"Contracts: (\S+) .* password: (\S+)\)", demo.output).groups()
    async with aiohttp.ClientSession(url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as session:
        visitor = Visitor(session)
        await visitor.log_in("demo", password)
        assert (await visitor.get("/")).column("Contract") == ["ACME-2026", "MADE-UP"]
        assert "Drop files" in (await visitor.get(re.search(r"/load/\w+", demo.output)[0])).text
    assert demo.stop(signal.SIGINT) == 0
