"""The Containerfile and the Compose file, with no container engine. `make test-container` runs it.

buildah builds the image on a base that is bootstrapped here. Each of meterd's services is then
started as the Compose file describes it, by `unshare` and `chroot`: as process 1, on a read-only
root, as the image's user. The network is the host's, so the services' names become loopback
ports, and Debian's Mosquitto and PostgreSQL stand in for those images.
"""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import yaml

from tests.support.debian import bootstrap, run
from tests.support.mosquitto import Client
from tests.support.programs import free_port, wait_until, which

pytestmark = pytest.mark.timeout(1800)

CHECKOUT = Path(__file__).parents[2]
PACKAGING = CHECKOUT / "packaging"
SERVICES = yaml.safe_load((PACKAGING / "compose.yaml").read_text())["services"]


def output_of(*command):
    return run(*command, stdout=subprocess.PIPE, text=True).stdout.strip()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    assert os.geteuid() == 0, "only root can use chroot"
    folder = tmp_path_factory.mktemp("image")
    buildah = which("buildah"), "--root", folder / "store", "--runroot", folder / "run"
    buildah += ("--storage-driver", "vfs")
    base = output_of(*buildah, "from", "scratch")
    root = Path(output_of(*buildah, "mount", base))
    run("tar", "-xf", bootstrap("container-base", ["apt"]), "-C", root, "--exclude=./dev/*")
    # So that pip trusts the same servers as on the host.
    shutil.copy("/etc/ssl/certs/ca-certificates.crt", root / "etc/host-authorities.pem")
    (root / "etc/pip.conf").write_text("[global]\ncert = /etc/host-authorities.pem\n")
    run(*buildah, "commit", "--quiet", "--rm", base, "base")
    run(
        *(*buildah, "build", "--isolation", "chroot", "--format", "docker", "--pull=never"),
        *("--build-arg", "BASE=localhost/base", "-t", "meterd"),
        *("-f", PACKAGING / "Containerfile", CHECKOUT),
    )
    config = json.loads(output_of(*buildah, "inspect", "--type", "image", "meterd"))["Docker"]
    root = Path(output_of(*buildah, "mount", output_of(*buildah, "from", "localhost/meterd")))
    yield SimpleNamespace(root=root, config=config["config"])
    shutil.rmtree(folder)


class Service:
    """A service of the Compose file. `sources` has the host's path for each of its volumes."""

    def __init__(self, programs, image, name, sources, **environment):
        self._programs, self._image, self._service = programs, image, SERVICES[name]
        self.user = self._service.get("user", image.config["User"])
        self.environment = dict(item.split("=", 1) for item in image.config["Env"])
        self.environment |= self._service["environment"] | environment
        root = image.root
        self._mounts = [f"mount --bind {root} {root}", f"mount -t proc proc {root}/proc"]
        self._mounts += [f"mount --rbind /dev {root}/dev"]
        self._mounts += [f"mount -t tmpfs tmpfs {root}{t}" for t in self._service.get("tmpfs", ())]
        for volume in self._service["volumes"]:
            name, target, *mode = volume.split(":")
            source, target = sources[name], f"{root}{target}"
            if not source.exists():
                run("cp", "-a", target, source)  # As an engine fills a new volume.
            make = "touch" if source.is_file() else "mkdir -p"
            self._mounts += [f"test -e {target} || {make} {target}"]
            self._mounts += [f"mount --bind -o {''.join(mode) or 'rw'} {source} {target}"]
        assert self._service["read_only"]
        self._mounts += [f"mount -o remount,bind,ro {root}"]

    def _inside(self, command):
        variables = [f"{name}={value}" for name, value in self.environment.items()]
        return [
            *("unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-ec"),
            *("\n".join([*self._mounts, 'exec "$@"']), "sh"),
            *(which("chroot"), f"--userspec={self.user}", "--groups=", self._image.root),
            *("/usr/bin/env", "-i", *variables, *command),
        ]

    def start(self):
        command = self._service.get("command", self._image.config["Cmd"])
        self.program = self._programs.start(*self._inside(command))

    def stop(self):
        (first,) = psutil.Process(self.program.process.pid).children()
        assert "\nNSpid:" in (status := Path(f"/proc/{first.pid}/status").read_text())
        assert status.split("\nNSpid:")[1].split("\n")[0].split()[-1] == "1"
        first.send_signal(signal.SIGTERM)
        return self.program.process.wait(60)

    def run(self, *command, check=True):
        done = subprocess.run(list(map(str, self._inside(command))), capture_output=True, text=True)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def is_healthy(self, port=None):
        own = self._service.get("healthcheck", {}).get("test")
        _, *command = own or self._image.config["Healthcheck"]["Test"]
        command = [word.replace("8470", str(port)) for word in command]
        return self.run(*command, check=False).returncode == 0


def start_broker(programs, folder, port, user):
    shutil.copytree(PACKAGING / "mosquitto", folder / "config")
    conf, logs = folder / "config/mosquitto.conf", folder / "log"
    text = conf.read_text().replace("listener 1883", f"listener {port} 127.0.0.1")
    conf.write_text(text.replace("/mosquitto/log", str(logs)))
    logs.mkdir()
    os.chown(logs, user, user)
    variables = {"LOG_FILE": str(logs / "mosquitto.log"), "PATH": "/usr/sbin:/usr/bin"}
    variables |= {"LOG_CHECK_SECONDS": "3", "LOG_MAX_BYTES": "1", "LOG_KEEP": "30"}
    shell = which("busybox"), "sh", folder / "config/start.sh"
    programs.start(*shell, env=variables, user=user, group=user).wait_for_port(port)
    return logs


def wait_for_average(sidecar, lines, count):
    wait_until(
        lambda: lines.exists() and f"|{count}.00|" in lines.read_text(),
        lambda: f"{count}.00 in:\n{lines.read_text()}{sidecar.run('meterd', 'status').stdout}",
    )


@pytest.mark.parametrize("user", [1883, 40000])
def test_the_services_join_meter_and_upload(programs, image, postgres, open_folder, user):
    broker_port, port = free_port(), free_port()
    settings = (PACKAGING / "receiver.yaml").read_text()
    for old, new in {
        "0.0.0.0:8470": f"127.0.0.1:{port}",
        "receiver:8470": f"127.0.0.1:{port}",
        "postgresql://meterd@postgres/usage": postgres.new_database().value,
    }.items():
        assert old in settings
        settings = settings.replace(old, new)
    sources = {name: open_folder / name for name in ("site", "receiver", "./receiver.yaml")}
    sources["./receiver.yaml"].write_text(settings)
    sources["broker-log"] = start_broker(programs, open_folder, broker_port, user)

    receiver = Service(programs, image, "receiver", sources, PGPASSWORD="unused")
    receiver.start()
    receiver.program.wait_for(lambda: receiver.is_healthy(port), "a healthy receiver")
    receiver.run("meterd", "receiver", "add-contract", "ACME-2026")
    invitation = receiver.run("meterd", "receiver", "invite", "ACME-2026").stdout.strip()

    variables = {"METERD_INVITE": invitation, "METERD_PROBE": f"127.0.0.1:{broker_port}"}
    sidecar = Service(programs, image, "sidecar", sources, METERD_SLOT="2s", **variables)
    sidecar.user = f"{user}:{user}"
    assert "Read-only" in sidecar.run("touch", "/tmp/x", check=False).stderr
    assert not sidecar.is_healthy()
    clients = [Client(broker_port, "idle")]
    lines = sources["site"] / "logs/audit_log.txt"
    for count in (1, 2):  # The second start finds its invitation used up.
        clients.append(Client(broker_port, f"client {count}").subscribe())
        sidecar.start()
        sidecar.program.wait_for(sidecar.is_healthy, "a healthy sidecar")
        wait_for_average(sidecar, lines, count)
        assert "exact" in sidecar.run("meterd", "status").stdout
        assert sidecar.stop() == 0
        assert "INFO" in sidecar.program.output
        assert "Traceback" not in sidecar.program.output
        assert invitation not in sidecar.program.output

    signed = lines.read_text().splitlines()
    sidecar.run("meterd", "upload")
    stored = receiver.run("meterd", "receiver", "export", "ACME-2026").stdout.splitlines()
    assert sorted(stored) == sorted(signed)
    assert list(sources["broker-log"].glob("mosquitto.log-*"))
    assert receiver.stop() == 0
    receiver.start()
    receiver.program.wait_for(lambda: receiver.is_healthy(port), "a healthy receiver")
