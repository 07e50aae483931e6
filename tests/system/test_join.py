"""Joining by invitation, against a real receiver: by command, on a host, and from the environment.

The host is a folder with a `systemctl` of the test's own. `make test-vm` has a real systemd.
"""

import base64
import errno
import logging
import os
import pty
import re
import stat
import subprocess
import textwrap
import threading
from dataclasses import replace
from datetime import timedelta

import pytest

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import Disk
from meterd.base.secret import Secret
from meterd.formats.invitation import Invitation
from meterd.formats.messages import password_digest
from meterd.sidecar.site import Site
from meterd.upload.routes.settings import Proxy
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.deployment import broker_fixture, tap_fixture, vendor_fixture  # noqa: F401
from tests.support.invitations import contract_fixture, enrolled_fixture, invite_fixture  # noqa: F401
from tests.support.parties import edit_yaml
from tests.support.programs import METERD, meterd, which
from tests.support.proxies import Squid


@pytest.fixture
def join(command, broker, tmp_path):
    def join(*args, home="site", expect=0):
        source = ("--mosquitto-log", broker.log)
        return command("join", "--dir", tmp_path / home, *source, *args, expect=expect)

    return join


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fill_the_disk_at(monkeypatch, name):
    """A write to a file of that name stops halfway."""
    write = Disk.write

    def write_half(disk, path, data, mode):
        if name not in path.name:
            return write(disk, path, data, mode)
        write(disk, path, data[: len(data) // 2], mode)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Disk, "write", write_half)


def test_an_invitation_leads_to_a_confirmed_upload_of_the_right_count(
    vendor, contract, broker, programs, tmp_path, join, command
):
    word = vendor.run("invite", contract, "--url", vendor.url).stdout
    said = join(word, "--slot", "1s", "--site", "plant-7").out
    conf, folder = tmp_path / "site/conf", Folder(tmp_path / "site/logs")
    assert "ok      receiver" in said
    assert f"confirms that plant-7 has joined the contract {contract}" in said.splitlines()[-1]
    assert stat.S_IMODE((conf / "signing_key.pem").stat().st_mode) == 0o600
    assert (conf / "receiver_public_key.txt").read_text() == vendor.public_key.read_text()
    secret = Invitation.parse(word).secret.encode()
    assert not any(word.strip().encode() in d or secret in d for d in contents(tmp_path).values())

    daemon = programs.meterd("run", "--conf", conf)
    daemon.wait_for(lambda: "|1.00|" in "".join(folder.lines(folder.pending)), "a whole slot")
    assert daemon.stop() == 0
    command("upload", "--conf", conf)
    assert vendor.stored(contract) == list(folder.lines(folder.history)) != []


def test_a_refused_invitation_says_why_and_leaves_no_site(vendor, invite, join, tmp_path, enrolled):
    used, revoked, good = invite(), invite(), invite()
    join(used, home="first")
    vendor.run("revoke-invitation", Invitation.parse(revoked).id)
    mistyped = good[:40] + ("a" if good[40] != "a" else "b") + good[41:]
    words = {
        "has been used": used,
        "expired": invite(lasts=timedelta(seconds=-5)),
        "revoked": revoked,
        "mistyped": mistyped,
        "not those that the invitation names": replace(
            Invitation.parse(good), fingerprint="00" * 16
        ).word(),
    }
    for cause, word in words.items():
        (said,) = join(word, expect=1).err.splitlines()
        assert cause in said
        assert not contents(tmp_path / "site/conf")
    assert len(enrolled()) == 1


def test_after_a_lost_reply_the_same_command_succeeds_with_the_one_use(
    invite, join, tap, enrolled, tmp_path
):
    word, forward_all = invite(), tap.meddle
    tap.meddle = lambda request, forward: (forward(), None)[request.path == "/v1/join"]
    assert "Run the same command again" in join(word, expect=1).err
    assert len(enrolled()) == 1
    assert "--crypto classic" in join(word, "--crypto", "modern", expect=2).err
    tap.meddle = forward_all
    join(word[:70], word[70:])  # As it is pasted from a mail that broke the line.
    assert enrolled() == [Site.load(tmp_path / "site/conf").keys.signing.public]


def test_a_join_that_is_killed_can_be_run_again(
    invite, join, tap, enrolled, programs, tmp_path, broker
):
    word, forward_all, killed = invite(), tap.meddle, threading.Event()

    def hold_the_reply(request, forward):
        reply = forward()
        return reply if request.path != "/v1/join" or not killed.wait(120) else None

    tap.meddle = hold_the_reply
    joining = programs.meterd("join", word, "--dir", tmp_path / "site")
    joining.wait_for(enrolled, "enrolling")
    joining.kill()
    killed.set()
    tap.meddle = forward_all
    join(word)
    assert len(enrolled()) == 1


def test_two_joins_at_once_make_one_site(invite, programs, tmp_path, broker, enrolled):
    args = "join", invite(), "--dir", tmp_path / "site", "--mosquitto-log", broker.log
    for program in [programs.meterd(*args) for _ in range(2)]:
        assert program.process.wait(150) == 0, program.output
    assert enrolled() == [Site.load(tmp_path / "site/conf").keys.signing.public]


@pytest.mark.parametrize(
    "name", ["signing_key.pem", "meterd.yaml", "edition.xml", "trail_key.hex", "confirmation.txt"]
)
def test_after_a_full_disk_the_same_command_succeeds(
    invite, join, monkeypatch, tmp_path, enrolled, name
):
    word, conf = invite(), tmp_path / "site/conf"
    with monkeypatch.context() as patch:
        fill_the_disk_at(patch, name)
        said = join(word, expect=1).err
    assert "No space left on device. Run the same command again" in said
    assert "proxy" not in said
    join(word)
    assert enrolled() == [Site.load(conf).keys.signing.public]
    assert (conf / "trail_key.hex").exists()


def test_a_wrong_clock_does_not_stop_the_join_and_is_named(invite, tmp_path, broker, enrolled):
    command = *METERD, "join", invite(), "--dir", tmp_path, "--mosquitto-log", broker.log
    done = subprocess.run([which("faketime"), "-f", "+30d", *command], capture_output=True)
    assert re.search(rb"(?m)^(warning|FAILED) +clock: .* ahead", done.stdout), done
    assert b"Joined: " in done.stdout
    assert len(enrolled()) == 1


def test_a_frozen_receiver_and_a_limit_on_guesses_say_when_to_try_again(
    invite, join, command, contract, tap, tmp_path
):
    word, thawed = invite(), threading.Event()
    command("init", tmp_path / "site", "--contract", contract)
    edit_yaml(tmp_path / "site/conf/meterd.yaml", {"upload": {"timeout": "1s"}})
    tap.meddle = lambda *_: thawed.wait(120) and None
    assert "Run the same command again:" in join(word, expect=1).err
    thawed.set()
    limited = 429, {"Meterd-Receiver": "1", "Retry-After": "600"}, b"too many"
    tap.meddle = lambda request, forward: limited if request.path == "/v1/join" else forward()
    said = join(word, home="other", expect=1).err
    assert "too many. Run the same command again in 10m" in said
    assert "proxy" not in said


def test_the_secret_is_neither_on_the_wire_nor_in_a_debug_log(
    invite, join, tap, vendor, caplog, command
):
    word = invite()
    caplog.set_level(logging.DEBUG, "meterd.external")
    said = join(word)
    assert "join: sending" in caplog.text
    mistaken = command("join", "--invite-file", word, expect=2).err
    seen = "".join((caplog.text, said.out, said.err, mistaken, vendor.program.output)).encode()
    seen += b"".join(repr(request.headers).encode() + request.body for request in tap.passed)
    secret = Invitation.parse(word).secret
    assert word[:30].encode() not in seen
    for value in (secret.encode(), bytes.fromhex(secret), password_digest(secret)):
        for spelling in (value, value.hex().encode(), base64.b64encode(value)):
            assert spelling not in seen


def test_at_a_terminal_it_takes_a_pasted_word_of_several_lines_and_does_not_show_it(
    invite, programs, tmp_path, broker
):
    keyboard, terminal = pty.openpty()
    args = "join", "--dir", tmp_path / "site", "--mosquitto-log", broker.log
    program = programs.meterd(*args, stdin=terminal)
    program.wait_for_output("Paste the invitation")
    os.write(keyboard, "".join(f"> {part}\n" for part in textwrap.wrap(invite())).encode() + b"\n")
    assert program.process.wait(150) == 0, program.output
    os.write(keyboard, b"shown")
    assert os.read(keyboard, 1000) == b"shown"
    os.close(keyboard)
    os.close(terminal)


def test_a_second_join_changes_only_what_its_options_name(invite, join, tmp_path):
    word, conf = invite(), tmp_path / "site/conf"
    said = join(word, "--mosquitto-log", tmp_path / "wrong.log", "--every", "1d", expect=1)
    assert "the site has joined, but a check failed" in said.err
    with (conf / "meterd.yaml").open("a") as file:
        file.write("# Ask Operations before you edit this.\n")
    before = contents(conf)
    assert "Changed: source.path." in join(word).out
    assert [path.name for path, data in contents(conf).items() if before[path] != data] == [
        "meterd.yaml"
    ]
    assert "Ask Operations" in (conf / "meterd.yaml").read_text()
    assert Site.load(conf).settings.upload.every == timedelta(days=1)


def test_another_contracts_site_and_a_bad_option_cost_no_use(invite, join, command, tmp_path, tap):
    word = invite()
    command("init", tmp_path / "site", "--contract", "OTHER")
    (empty := tmp_path / "invitation.txt").write_text("\n")
    before = contents(tmp_path)
    assert f"{empty} is empty" in join("--invite-file", empty, expect=2).err
    assert 'is a site of the contract "OTHER"' in join(word, expect=1).err
    assert "divide an hour" in join(word, "--slot", "7m", home="new", expect=2).err
    assert "needs --proxy-user" in join(word, "--proxy", "http://:s3cret@h:1", expect=2).err
    assert "touches nothing outside" in join(word, "--configure-broker", expect=2).err
    assert (contents(tmp_path), tap.passed) == (before, [])


def test_a_site_from_init_joins_with_the_key_that_it_has(
    invite, join, command, contract, tmp_path, enrolled, tap
):
    command("init", tmp_path / "site", "--contract", contract)
    key = Site.load(tmp_path / "site/conf").keys.signing.public
    (tmp_path / "invitation.txt").write_text(f"Gr\xfc\xdfe: \u201c{invite()}\u201d\r\n", "cp1252")
    join("--invite-file", tmp_path / "invitation.txt")
    assert enrolled() == [key]
    assert Site.load(tmp_path / "site/conf").settings.upload.url == tap.url


def test_it_joins_from_standard_input_through_a_proxy_that_it_writes_to_edition_xml(
    invite, programs, open_folder, broker, tmp_path, vendor
):
    password = "$p<ä&ss"
    squid = Squid(programs, open_folder, user="ann", password=password)
    args = ("join", "--dir", tmp_path, "--mosquitto-log", broker.log, "--proxy-user", "ann")
    args += ("--proxy", f"127.0.0.1:{squid.port}")
    word = invite(url=vendor.url)
    said = meterd(*args, input=word, env=os.environ | {"METERD_PROXY_PASSWORD": "no"}, expect=1)
    assert "password" in said.stderr
    said = meterd(*args, input=word, env=os.environ | {"METERD_PROXY_PASSWORD": password})
    assert password not in said.stdout + said.stderr
    assert Site.load(tmp_path / "conf").settings.routes.proxies == (
        Proxy("http", "127.0.0.1", squid.port, "ann", Secret(password)),
    )
    squid.program.wait_for(lambda: "/v1/join ann" in squid.access_log.read_text(), "logging it")


class FakeHost:
    """A root folder with Debian's Mosquitto files, and programs that only note their arguments."""

    def __init__(self, root, monkeypatch, log):
        self.root, self._calls = root, root / "calls"
        self.added = root / "etc/mosquitto/conf.d/meterd.conf"
        for folder in ("run/systemd/system", "etc/mosquitto/conf.d", "bin"):
            (root / folder).mkdir(parents=True)
        (root / "etc/mosquitto/mosquitto.conf").write_text(
            f"log_dest file {log}\ninclude_dir {self.added.parent}\n"
        )
        for name in ("systemctl", "systemd-sysusers", "systemd-tmpfiles"):
            self.program(name)
        monkeypatch.setenv("PATH", str(root / "bin"))

    def program(self, name, then=""):
        path = self.root / "bin" / name
        path.write_text(f'#!/bin/sh\necho {name} "$@" >> {self._calls}\n{then}\n')
        path.chmod(0o755)

    def calls(self):
        return self._calls.read_text().replace(f" --root={self.root}", "").splitlines()


@pytest.fixture
def host(tmp_path, monkeypatch, broker):
    return FakeHost(tmp_path / "root", monkeypatch, broker.log)


def test_on_a_host_it_starts_the_service_and_changes_the_broker_only_when_told(
    command, host, invite, broker
):
    word = invite()
    said = command("join", word, "--root", host.root).out
    assert f"add these lines to {host.added}, and restart Mosquitto:\n    log_type all\n" in said
    assert host.calls() == [
        "systemd-sysusers meterd.conf",
        "systemd-tmpfiles --create meterd.conf",
        "systemctl daemon-reload",
        "systemctl enable meterd.service",
        "systemctl restart meterd.service",
    ]
    assert (host.root / "etc/systemd/system/meterd.service").exists()
    assert not [*host.root.rglob("mosquitto.service.d"), *host.added.parent.iterdir()]
    assert Site.load(host.root / "var/lib/meterd/conf").settings.source.path == broker.log

    for _ in range(2):
        command("join", word, "--root", host.root, "--configure-broker")
        assert host.added.read_text().split("\n") == ["", "# For meterd.", "log_type all", ""]
        assert host.calls().count("systemctl restart mosquitto.service") == 1


def test_lines_that_stop_the_broker_are_taken_out_again(command, host, invite):
    host.program("systemctl", f'[ "$2" != mosquitto.service ] || [ ! -e {host.added} ]')
    said = command("join", invite(), "--root", host.root, "--configure-broker", expect=1).err
    assert "Mosquitto did not start with the new lines, so it runs without them" in said
    assert not host.added.exists()
    assert host.calls().count("systemctl restart mosquitto.service") == 2
    assert host.calls()[-1] == "systemctl restart meterd.service"


def test_a_full_disk_leaves_no_half_line_in_the_brokers_configuration(
    command, host, invite, monkeypatch
):
    host.added.write_text("max_keepalive 600\n")
    fill_the_disk_at(monkeypatch, host.added.name)
    said = command("join", invite(), "--root", host.root, "--configure-broker", expect=1).err
    assert "No space left" in said
    assert host.added.read_text() == "max_keepalive 600\n"
    assert "systemctl restart mosquitto.service" not in host.calls()


def test_a_broker_that_does_not_start_at_all_is_called_stopped(command, host, invite):
    host.program("systemctl", '[ "$*" != "restart mosquitto.service" ]')
    said = command("join", invite(), "--root", host.root, "--configure-broker", expect=1).err
    assert "Mosquitto is stopped" in said
    assert not host.added.exists()


def test_without_systemd_it_asks_for_a_folder_and_sends_nothing(command, host, invite, tap):
    (host.root / "run/systemd/system").rmdir()
    assert "give --dir" in command("join", invite(), "--root", host.root, expect=2).err
    assert tap.passed == []
