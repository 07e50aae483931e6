"""The packages on Debian with a real systemd, from installing to purging. `make test-vm` runs it.

The tests are the steps of one story, on one machine, so they run in order. The receiver runs on
that machine too, from its own package.
"""

import contextlib
import platform
import shutil
import time
from datetime import datetime
from pathlib import Path

import pytest

from tests.support.debian import cached_tar, run
from tests.support.programs import Programs
from tests.vm.machine import Machine

pytestmark = pytest.mark.timeout(3600)

CHECKOUT = Path(__file__).parents[2]
FIRST_RELEASE = "eac9b70903933a46212b41b2a04ced137b4c39e6"
LOCKED = CHECKOUT / "requirements/locked.txt"
SLOT = 10
LOGS, VENDOR = "/var/lib/meterd/logs", "--conf /var/lib/meterd-receiver"
APT = "DEBIAN_FRONTEND=noninteractive apt-get -y -qq -o Dpkg::Use-Pty=0"
BROKERS_PID = "systemctl show -P MainPID mosquitto"
CLIENT_UNITS = {
    "subscriber@.service": "mosquitto_sub -i subscriber-%i -t news",
    "idler.service": "sh -c 'sleep infinity | mosquitto_pub -i idler -t news -l'",
}


def build_upgrade(package, folder):
    """The same package, with a later version."""
    unpacked = folder / "unpacked"
    run("dpkg-deb", "-R", package, unpacked)
    run("sed", "-i", r"s/^Version: .*/&+1/; s/(= \(.*\))/(= \1+1)/", unpacked / "DEBIAN/control")
    run("dpkg-deb", "-Znone", "--build", unpacked, folder / package.name)
    shutil.rmtree(unpacked)


def build_first_release(archive):
    """What that release's README puts in /opt/meterd. The machine has no network for pip."""
    source, venv = archive.with_name("source.tar.gz"), archive.with_name("first-release")
    run("git", "-C", CHECKOUT, "archive", "--prefix=meterd/", "-o", source, FIRST_RELEASE)
    run("/usr/bin/python3", "-m", "venv", venv)
    run(venv / "bin/pip", "install", "-qq", "-c", LOCKED, source)
    run("sed", "-i", f"s|{venv}|/opt/meterd|", venv / "bin/meterd")
    run("tar", "-cf", archive, "-C", venv.parent, venv.name)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vm")
    files = folder / "files"
    (files / "upgrade").mkdir(parents=True)
    for package in CHECKOUT.glob("dist/meterd*.deb"):
        shutil.copy(package, files)
        build_upgrade(package, files / "upgrade")
    inputs = FIRST_RELEASE, LOCKED.read_text(), platform.freedesktop_os_release()["VERSION_ID"]
    run("tar", "-xf", cached_tar("first-release", inputs, build_first_release), "-C", files)
    for name, command in CLIENT_UNITS.items():
        (files / name).write_text(
            f"[Unit]\nAfter=mosquitto.service\n[Service]\nExecStart={command}\nRestart=always\n"
            "RestartSec=2\n[Install]\nWantedBy=multi-user.target\n"
        )
    with contextlib.closing(Programs(folder)) as programs:
        yield Machine(programs, folder, files)
    shutil.rmtree(folder)


def averages(text):
    """By the start of their slot. The lines that share a slot are added up."""
    found = {}
    for fields in (line.split("|") for line in text.splitlines()):
        start = datetime.fromisoformat(fields[4].replace(" UTC", "Z")).timestamp()
        found[start] = round(found.get(start, 0) + float(fields[5]), 2)
    return found


def signed_lines(machine):
    files = f"{LOGS}/audit_log.history.txt {LOGS}/audit_log.txt"
    return machine.run(f"cat {files} 2>/dev/null || true")


def has_billed(machine, sessions, since):
    """Waits two more slots. Every slot from `since` on has a line with exactly that count."""
    first, last = (int(moment // SLOT + 1) * SLOT for moment in (since, machine.now() + SLOT))
    deadline = time.monotonic() + 900
    while max(billed := averages(signed_lines(machine)), default=0) <= last:
        assert time.monotonic() < deadline, machine.run("meterd status; journalctl -n 60", None)
        time.sleep(SLOT)
    for start in range(first, last + 1, SLOT):
        # A slot in which meterd restarts has two lines, and each is rounded.
        assert billed.get(start) == pytest.approx(sessions, abs=0.011), (start, billed)


def once_subscribed(machine, count):
    """Waits for that many subscribers since the broker's start, and returns the time."""
    machine.run(
        "for attempt in $(seq 600); do\n"
        "  found=$(ls -r /var/log/mosquitto/mosquitto.log* | xargs zcat -f | tac"
        "    | sed '/mosquitto version .* running/q' | grep -c ' 0 news$' || true)\n"
        f"  [ $found -lt {count} ] || exit 0; sleep 1\n"
        "done; exit 1"
    )
    return machine.now() + 1


def the_vendor_has_every_line(machine, contract):
    machine.run("meterd upload")
    confirmed = machine.run(f"cat {LOGS}/audit_log.history.txt").splitlines()
    stored = machine.run(f"meterd receiver export {VENDOR} {contract}").splitlines()
    assert confirmed
    assert sorted(stored) == sorted(confirmed)
    machine.run(f"meterd verify --key {LOGS}/rsa_public_key.txt {LOGS}/audit_log.history.txt")


def test_the_package_installs_with_no_compiler_pip_or_network_and_leaves_the_broker_alone(machine):
    machine.run("! command -v cc && ! command -v pip3 && ! python3 -c 'import ensurepip'")
    broker = machine.run(BROKERS_PID)
    assert "meterd join" in machine.run(f"{APT} install ./meterd_*.deb")
    assert machine.run(BROKERS_PID) == broker != "0"
    assert machine.run("systemctl is-active meterd", None) == "inactive"


def test_the_vendor_sets_up_the_receiver_and_invites(machine):
    machine.run(
        f"{APT} install ./meterd-receiver_*.deb\n"
        "meterd receiver init /var/lib/meterd-receiver\n"
        "systemctl enable --now meterd-receiver\n"
        f"meterd receiver add-contract {VENDOR} ACME-2026\n"
        f"meterd receiver invite {VENDOR} ACME-2026 >invitation"
    )


def test_joining_starts_a_service_that_counts_right(machine):
    machine.run("cp *.service /etc/systemd/system; systemctl daemon-reload")
    machine.run("systemctl enable --now idler subscriber@1 subscriber@2 subscriber@3")
    assert "Joined" in machine.run(
        f"meterd join $(cat invitation) --slot {SLOT}s --configure-broker"
    )
    has_billed(machine, 3, since=once_subscribed(machine, 3))
    assert "exact" in machine.run("meterd status")


def test_the_count_goes_on_through_logrotate_also_while_meterd_is_stopped(machine):
    rotate, before = "logrotate -f /etc/logrotate.d/mosquitto", machine.now()
    machine.run(rotate)
    has_billed(machine, 3, since=before)
    machine.run(f"systemctl stop meterd; {rotate}; systemctl enable --now subscriber@4")
    since = once_subscribed(machine, 4)
    machine.run(f"sleep {2 * SLOT}; {rotate}; systemctl start meterd")
    has_billed(machine, 4, since)


def test_an_upgrade_keeps_the_settings_and_loses_no_second(machine):
    machine.run("echo '# Mine.' >>/etc/meterd/meterd.yaml; sha256sum /etc/meterd/* >settings")
    daemons = "systemctl show -P MainPID meterd meterd-receiver"
    broker, old, before = machine.run(BROKERS_PID), machine.run(daemons), machine.now()
    machine.run(f"{APT} install ./upgrade/*.deb; sha256sum -c --quiet settings")
    assert not set(machine.run(daemons).split()) & {"0", *old.split()}
    assert machine.run(BROKERS_PID) == broker
    has_billed(machine, 4, since=before)


def test_a_hard_reset_loses_no_line_and_bills_nothing_for_the_time_down(machine):
    before, reset_at = signed_lines(machine), machine.now()
    machine.reset()
    booted_at = float(machine.run("awk '/^btime/ {print $2}' /proc/stat"))
    started_at = float(
        machine.run('date +%s -d "$(systemctl show -P ExecMainStartTimestamp mosquitto)"')
    )
    assert reset_at < booted_at + 2 < started_at
    has_billed(machine, 4, since=once_subscribed(machine, 4))
    after = signed_lines(machine)
    assert after.startswith(before)
    assert max(averages(after).values()) <= 4.01
    down = [
        value for start, value in averages(after).items() if reset_at <= start < started_at - SLOT
    ]
    assert not any(down)


def test_the_upload_is_confirmed(machine):
    the_vendor_has_every_line(machine, "ACME-2026")
    machine.run("meterd status")
    assert "Failed with result" not in machine.run("journalctl -q -u meterd -u meterd-receiver")


def test_the_packaged_plugin_counts(machine):
    machine.run("rm /etc/mosquitto/conf.d/meterd.conf")
    machine.run("meterd join --plugin --configure-broker <invitation")
    machine.run("grep -q heartbeat /var/log/mosquitto/mosquitto.log")
    has_billed(machine, 4, since=once_subscribed(machine, 4))


def test_a_purge_deletes_no_log_or_key_and_the_broker_still_starts(machine):
    machine.run(
        "systemctl stop meterd meterd-receiver\n"
        "find /var/lib/meterd* -type f -exec sha256sum {} + >everything\n"
        f"{APT} purge meterd meterd-receiver\n"
        "grep -q signing_key everything; grep -q audit_log everything\n"
        "sha256sum -c --quiet everything\n"
        "test ! -e /usr/lib/meterd/venv; systemctl restart mosquitto"
    )


def test_a_site_of_the_first_release_moves_to_the_package(machine):
    machine.run(
        "mv /var/lib/meterd /var/lib/purged-site; mv first-release /opt/meterd\n"
        "ln -s /opt/meterd/bin/meterd /usr/local/bin/\n"
        "meterd install-units --mosquitto\n"
        "systemd-sysusers && systemd-tmpfiles --create && systemctl daemon-reload\n"
        f"meterd init /var/lib/meterd --contract OLD-2026 --slot {SLOT}s"
        "  --receiver-url http://127.0.0.1:8470/"
        "  --receiver-key /var/lib/meterd-receiver/receiver_public_key.txt\n"
        "echo 'log_type all' >/etc/mosquitto/conf.d/meterd.conf\n"
        "systemctl restart mosquitto; systemctl enable --now meterd"
    )
    since = once_subscribed(machine, 4)
    has_billed(machine, 4, since)
    before = signed_lines(machine)
    machine.run(f"{APT} install ./meterd_*.deb ./meterd-receiver_*.deb; rm -r /opt/meterd")
    assert "/usr/bin/meterd" in machine.run("ps -o args= $(systemctl show -P MainPID meterd)")
    machine.run("test ! -e /etc/systemd/system/meterd.service; systemctl is-enabled meterd")
    has_billed(machine, 4, since)
    assert signed_lines(machine).startswith(before)
    machine.run(
        "systemctl enable --now meterd-receiver\n"
        f"meterd receiver add-contract {VENDOR} OLD-2026 --key {LOGS}/rsa_public_key.txt"
    )
    the_vendor_has_every_line(machine, "OLD-2026")


def test_a_unit_that_was_edited_stays_but_for_the_programs_path(machine):
    unit = "/etc/systemd/system/meterd.service"
    machine.run(
        f"sed 's|/usr/bin/meterd|/opt/meterd/bin/meterd|; s/^Nice=5/Nice=7/'"
        f" /usr/lib/systemd/system/meterd.service >{unit}\n"
        "/var/lib/dpkg/info/meterd.postinst configure; systemctl is-active meterd"
    )
    assert machine.run("systemctl show -P Nice meterd") == "7"
