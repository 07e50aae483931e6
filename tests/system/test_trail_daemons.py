"""The trails of a real sidecar and a real receiver, through signals, commands and a SIGKILL."""

import contextlib
import json
import re
import signal
import urllib.error
import urllib.request
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from meterd.cli.main import meterd as command_line
from tests.support.lines import CONTRACT, line
from tests.support.parties import Licensee, Vendor
from tests.support.programs import Programs, free_port, meterd
from tests.support.trail import msgids, values, write_lines

TOKEN = "a-token-that-nobody-may-see"


def ask(url, token=None):
    """With a token, it posts a heartbeat."""
    headers, body = {"Authorization": f"Bearer {token}"}, token and b'{"event": "heartbeat"}'
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(urllib.request.Request(url, body, headers)).close()


def lines_of(path):
    return path.read_bytes().splitlines()


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    with contextlib.closing(Programs(folder)) as programs:
        vendor = Vendor(programs, folder / "vendor").add_contract().start()
        hook = f"127.0.0.1:{free_port()}"
        site = Licensee(
            programs,
            folder / "site",
            vendor,
            source={"type": "http", "listen": hook, "token": TOKEN},
            slot="1s",
            logging={"levels": {"meterd": "DEBUG", "meterd.external": "DEBUG"}},
            trail={"console": True},
        )
        key = (site.conf / "trail_key.hex").rename(folder / "auditor.hex")
        trail = site.home / "logs/trail.log"

        def wait_for(msgid, count):
            site.program.wait_for(lambda: trail.read_text().count(f" {msgid} [") >= count, msgid)

        def start():
            site.start().program.wait_for_port(int(hook.partition(":")[2]))
            ask(f"http://{hook}/", TOKEN)

        start()
        with pytest.raises(urllib.error.HTTPError, match="401"):
            ask(f"http://{hook}/", "a-wrong-token")
        site.program.wait_for(site.pending, "a line")
        site.program.send(signal.SIGUSR1)
        wait_for("CHAIN_START", 2)
        site.configure(upload={"timeout": "50s"})
        site.program.send(signal.SIGHUP)
        wait_for("CONFIG_RELOAD", 2)
        site.run("upload")
        console = site.program.output
        site.program.kill()

        start()
        pending = len(site.pending())
        site.program.wait_for(lambda: len(site.pending()) > pending, "another line")
        assert site.program.stop() == 0
        site.run("upload")

        vendor.run("set-contract", CONTRACT, "--limit", "5")
        vendor.program.send(signal.SIGUSR1)
        with pytest.raises(urllib.error.HTTPError, match="404"):
            ask(vendor.url + "a%0Ab")
        theirs = vendor.folder / "trail.log"
        vendor.program.wait_for(lambda: theirs.read_text().count("chain=new") == 2, "the cut")
        assert vendor.program.stop() == 0
    anchors = folder / "anchors.txt"
    anchors.write_text(run("receiver", "anchors", "--conf", vendor.folder, CONTRACT).stdout)
    return SimpleNamespace(
        site=site, vendor=vendor, key=key, trail=trail, anchors=anchors, console=console
    )


def run(*args, expect=0):
    result = CliRunner().invoke(command_line, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


def test_the_trail_verifies_against_the_receivers_anchors_and_the_audit_log(story):
    site = story.site
    logs = ("--audit-log", site.folder.history, "--audit-log", site.folder.pending)
    done = meterd(
        "verify-trail", "--key", story.key, "--json", "--anchor", story.anchors, *logs, story.trail
    )
    found = json.loads(done.stdout)
    assert (found["chains"], found["interrupted"], found["anchors"]) == (4, 1, 2)
    assert found["audit_lines"] == len(site.history()) >= 2
    assert values("reason", lines_of(story.trail)) == ["signal", "shutdown", "shutdown"]


def test_every_step_is_on_the_trail(story):
    lines = lines_of(story.trail)
    kinds = msgids(lines)
    counts = {kind: kinds.count(kind) for kind in ("START", "STOP", "CONFIG_RELOAD", "UPLOAD")}
    assert counts == {"START": 4, "STOP": 2, "CONFIG_RELOAD": 2, "UPLOAD": 4}
    assert kinds.count("NOT_AUTHENTICATED") == 1
    assert values("keys", lines) == ["upload.timeout"]
    assert " CONFIG_RELOAD [" in story.console


def test_no_upload_key_or_other_secret_is_on_a_trail(story):
    logged = re.findall(r"key=([0-9a-f]+) iv=", story.site.log.read_text())
    assert len(logged) >= 2
    console = "".join(re.findall("<134>1 .*", story.console))
    trails = story.trail.read_text() + (story.vendor.folder / "trail.log").read_text() + console
    for secret in (*logged, TOKEN, story.key.read_text().strip()):
        assert secret.lower() not in trails.lower()


def test_only_the_receivers_anchor_shows_that_the_last_chain_is_gone(story, tmp_path):
    lines = lines_of(story.trail)
    last = max(number for number, text in enumerate(lines) if text.endswith(b"chain=new"))
    cut = write_lines(tmp_path / "trail.log", lines[:last])
    run("verify-trail", "--key", story.key, cut)
    anchor = story.anchors.read_text().split()[-1]
    failed = run("verify-trail", "--key", story.key, "--anchor", anchor, cut, expect=1)
    assert failed.stderr.startswith(f"{cut}:{last}: the receiver saw record")


def test_a_line_signed_anew_with_the_real_key_is_caught(story, tmp_path):
    first, *rest = story.site.history()
    _, mac, _, instance, *_ = first.split("|")
    forged = line(1, "0.01", instance=instance, mac=mac).text
    log = write_lines(tmp_path / "audit_log.txt", [text.encode() for text in (forged, *rest)])
    run("verify", "--key", story.site.folder.public_key, log)
    failed = run("verify-trail", "--key", story.key, "--audit-log", log, story.trail, expect=1)
    assert failed.stderr.startswith(f"{log}:1: this line is not the one recorded")


def test_the_receivers_trail_verifies_and_holds_its_commands_and_refusals(story):
    folder = story.vendor.folder
    done = run("verify-trail", "--key", folder / "trail_key.hex", folder / "trail.log")
    assert "in 2 chains" in done.stdout
    kinds = set(msgids(lines_of(folder / "trail.log")))
    assert kinds >= {"START", "UPLOAD", "CONTRACT_UPDATE", "NOT_FOUND", "STOP"}
