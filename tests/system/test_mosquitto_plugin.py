import os
import random
import re
import stat

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.mosquitto_clients import WebsocketClient, allow_sockets
from tests.support.mosquitto_log import Rig
from tests.support.programs import free_port, meterd, wait_until, which


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    """The lines for mosquitto.conf, as the command prints them."""
    folder = tmp_path_factory.mktemp("plugin")
    strict = {**os.environ, "CFLAGS": "-g -Werror -pedantic"}
    built = meterd("mosquitto-plugin", "build", cwd=folder, env=strict, umask=0o077)
    assert stat.S_IMODE((folder / "meterd_mosquitto.so").stat().st_mode) == 0o644
    return built.stdout.splitlines()


def first_publishes(broker):
    return re.findall(r"meterd:\tfirst publish from (.*)", broker.log.read_text())


async def test_with_the_plugin_publishers_count_and_idlers_do_not(programs, tmp_path, settings):
    broker = Mosquitto(programs, tmp_path, *settings, log_types=())
    rig = Rig(broker.log, "grace: 0.1s")
    clients = [broker.client(name) for name in ("idle", "subscriber", "publisher %s %n")]
    clients[1].subscribe()
    clients[2].publish().publish()
    written = broker.log.stat().st_mtime
    await rig.until(lambda: rig.meter.position > written + 1)
    assert rig.counts == (2, 1)
    assert first_publishes(broker) == ["publisher %s %n"]
    assert "does not see unsubscribes" in rig.source.accuracy.reason
    await rig.stop()


def test_it_changes_neither_logins_nor_access_nor_delivery(programs, tmp_path, settings):
    passwords, acl = tmp_path / "passwords", tmp_path / "acl"
    passwords.touch()
    programs.start(which("mosquitto_passwd"), "-b", passwords, "me", "right").process.wait()
    acl.write_text("user me\ntopic readwrite open\ntopic read shut\n")
    rules = "allow_anonymous false", f"password_file {passwords}", f"acl_file {acl}"
    broker = Mosquitto(programs, tmp_path, *rules, *settings, log_types=())
    assert broker.client("a").return_code == 5
    assert broker.client("a", user="me", password="wrong").return_code == 5
    reader, writer = (broker.client(name, user="me", password="right") for name in "rw")
    reader.subscribe("shut").subscribe("open")
    writer.publish("shut", b"secret").publish("open", b"one\0").publish("open", b"two")
    assert [reader._expect(0x30) for _ in range(2)] == [b"\0\4openone\0", b"\0\4opentwo"]


class UnderValgrind(Mosquitto):
    def start(self):
        self.program = self._programs.start(
            *(which("valgrind"), "--leak-check=full", "--show-leak-kinds=all"),
            *("--keep-debuginfo=yes", which("mosquitto"), "-c", self.conf),
        )
        self.program.wait_for_port(self.port)


def test_under_valgrind_each_connection_is_logged_once_and_nothing_leaks(
    programs, tmp_path, settings
):
    allow_sockets(1000)
    broker = UnderValgrind(programs, tmp_path, *settings, log_types=())
    names = [f"c{number}" for number in range(600)]  # More than the table first has room for.
    clients = {name: broker.client(name).publish() for name in names}
    leaving = random.Random(1).sample(names, 300)
    for name in leaving:
        clients.pop(name).disconnect()
    for client in clients.values():
        client.publish()
    assert first_publishes(broker) == names
    assert broker.program.stop() == 0
    assert "HEAP SUMMARY" in broker.program.output
    assert "meterd_mosquitto" not in broker.program.output
    assert not re.search(r"on_request|on_change_of_client|plugin_init \(", broker.program.output)


def test_a_client_that_gets_anothers_memory_is_logged_too(programs, tmp_path, settings):
    port = free_port()
    listener = f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"
    broker = Mosquitto(programs, tmp_path, *settings, *listener, log_types=())
    broker.program.wait_for_port(port)
    chance, names = random.Random(2), []
    for number in range(150):
        names.append(chance.choice(["same", f"c{number}"]))
        if number % 15 == 0:
            client = WebsocketClient(port, names[-1])
        else:
            client = broker.client(names[-1], clean=chance.random() < 0.5)
        client.publish().publish()
        chance.choice([client.drop, client.disconnect, client.ping])()
    wait_until(lambda: first_publishes(broker) == names, lambda: first_publishes(broker))


@pytest.mark.parametrize(
    ("variables", "code", "complaint"),
    [
        ({"CC": "no-such-compiler"}, 2, "apt install gcc"),
        ({"CFLAGS": "-nostdinc"}, 2, "mosquitto-dev"),
        ({"CFLAGS": "-Dsize_t=@"}, 1, "did not compile"),
        ({"CFLAGS": "'"}, 2, "correct its quotes"),
    ],
)
def test_a_failed_build_says_why_and_keeps_the_old_plugin(tmp_path, variables, code, complaint):
    old = tmp_path / "meterd_mosquitto.so"
    old.write_text("old")
    env = {**os.environ, **variables}
    failed = meterd("mosquitto-plugin", "build", "-o", tmp_path, env=env, expect=code)
    assert (complaint in failed.stderr, failed.stderr.count("\n")) == (True, 1)
    assert old.read_text() == "old"
