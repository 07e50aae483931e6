"""`meterd run` as a container runs it, joining from the environment.

Namespaces of the test's own make it process 1, under a user who has no name or home, with nothing
writable but its volume.
"""

import os
import signal

import psutil
import pytest

from meterd.auditlog.folder import Folder
from meterd.sidecar.site import Site
from meterd.sidecar.status_socket import ask_daemon
from tests.support.commands import as_ordinary_user, command_fixture  # noqa: F401
from tests.support.deployment import broker_fixture, tap_fixture, vendor_fixture  # noqa: F401
from tests.support.invitations import (  # noqa: F401
    contract_fixture,
    enrolled_fixture,
    invite_fixture,
)
from tests.support.programs import METERD, which

# These mounts exist only in the new namespace.
_READ_ONLY_BUT_THE_VOLUME = """
mount --bind "$0" "$0"
for folder in / /tmp /var/tmp; do
    if mountpoint -q $folder; then mount -o remount,bind,ro $folder; fi
done
test ! -w /tmp
exec "$@"
"""


@pytest.fixture
def volume(tmp_path):
    (tmp_path / "volume").mkdir()
    return tmp_path / "volume"


@pytest.fixture
def start(programs, volume, broker):
    def start(**variables):
        given = {"DIR": volume, "MOSQUITTO_LOG": broker.log, "SLOT": "1s", **variables}
        env = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        return programs.start(
            *(which("unshare"), "--map-root-user", "--mount", "--pid", "--fork", "--mount-proc"),
            *("sh", "-ec", _READ_ONLY_BUT_THE_VOLUME, volume, *as_ordinary_user(*METERD, "run")),
            env=env | {f"METERD_{name}": str(value) for name, value in given.items()},
        )

    return start


def stop(container):
    """As an engine does it: with SIGTERM to process 1."""
    (first,) = psutil.Process(container.process.pid).children()
    first.send_signal(signal.SIGTERM)
    return container.process.wait(60)


def test_it_waits_for_the_receiver_joins_meters_and_carries_on_after_a_restart(
    start, volume, invite, tap, vendor, contract, enrolled, command
):
    word, forward_all, folder = invite(), tap.meddle, Folder(volume / "logs")
    tap.meddle = lambda *_: (502, {}, b"")
    container = start(INVITE=word)
    container.wait_for_output("could not join")
    tap.meddle = forward_all
    container.wait_for(lambda: "|1.00|" in "".join(folder.lines(folder.pending)), "a whole slot")
    assert ask_daemon(folder).pid == 1
    assert f"has joined the contract {contract}" in container.output
    assert word not in container.output
    assert command("status", "--alive", "--conf", volume / "conf").out == "alive\n"
    command("status", "--conf", volume / "conf")
    assert stop(container) == 0
    assert "not running" in command("status", "--alive", "--conf", volume / "conf", expect=1).err

    tap.passed.clear()
    container = start(INVITE=word, EVERY="1s")
    container.wait_for_output("changed, as the environment says: upload.every")
    container.wait_for_output("uploaded ")
    assert stop(container) == 0
    assert not {"/v1/keys", "/v1/join"} & {request.path for request in tap.passed}
    assert any("|1.00|" in text for text in vendor.stored(contract))
    assert len(enrolled()) == 1

    edition = volume / "conf/edition.xml"
    edition.write_text(edition.read_text().replace("JOIN", "RENEWED"))
    start(INVITE=word).wait_for_output("contract RENEWED")


def test_it_stops_on_sigterm_while_it_waits_for_the_receiver(start, invite, tap):
    tap.meddle = lambda *_: None
    container = start(INVITE=invite())
    container.wait_for_output("could not join")
    assert stop(container) == 0


def test_a_used_invitation_stops_an_empty_volume_but_never_a_site(
    start, volume, invite, command, tmp_path, broker, contract
):
    word = invite()
    command("join", word, "--dir", tmp_path / "other", "--mosquitto-log", broker.log)
    container = start(INVITE=word)
    assert container.process.wait(60) == 1
    assert "the invitation has been used" in container.output

    command("init", volume, "--contract", contract)
    container = start(INVITE=word)
    container.wait_for(lambda: ask_daemon(Folder(volume / "logs")), "answering")
    assert "the site carries on" in container.output


def test_a_volume_that_is_the_configuration_folder_holds_the_lines_too(
    start, volume, invite, tmp_path
):
    (tmp_path / "secret").write_text(invite() + "\n")
    container = start(INVITE_FILE=tmp_path / "secret", DIR="", CONF=volume)
    container.wait_for((volume / "logs/audit_log.txt").exists, "a line")
    assert Site.load(volume).settings.slot == 1
