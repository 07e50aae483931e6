"""A real RabbitMQ, with MQTT and the management API. Every one of its ports is on loopback."""

import base64
import json
import os
import secrets
import urllib.request
from pathlib import Path

from tests.support.mosquitto import Client
from tests.support.programs import free_port, is_listening, wait_until

VERSIONS = ("3.10", "4.2")
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
_INSTALLED = Path(os.environ.get("METERD_TEST_RABBITMQ") or _CACHE / "meterd-tests/rabbitmq")
# For every Erlang machine that RabbitMQ starts, its short-lived helpers included.
_ERLANG_FLAGS = (
    "-start_epmd false +S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none "
    "-kernel inet_dist_use_interface {127,0,0,1} "
    # RabbitMQ tries its clustering port with a listener that has no address. <<108,111>> is "lo".
    "-kernel inet_default_listen_options [{bind_to_device,<<108,111>>}]"
)


class Cluster:
    """The port mapper and the secret that nodes share."""

    def __init__(self, programs, folder, version):
        self.programs, self.folder = programs, folder
        self.bin = _INSTALLED / version / "bin"
        assert self.bin.is_dir(), f"RabbitMQ {version} is missing; run scripts/install-rabbitmq"
        folder.mkdir(parents=True, exist_ok=True)
        cookie = folder / ".erlang.cookie"
        cookie.write_text(secrets.token_hex(16))
        cookie.chmod(0o400)
        port = free_port()
        self.environment = {
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "PATH": f"{self.bin}:{os.environ['PATH']}",
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(port),
            "ERL_AFLAGS": _ERLANG_FLAGS,
        }
        self.epmd = programs.start(self.bin / "epmd", env=self.environment)
        self.epmd.wait_for_port(port)
        self.nodes = []

    def add(self, *settings):
        """The first node forms the cluster, and later ones join it."""
        if self.nodes:
            settings += (
                "cluster_formation.peer_discovery_backend = classic_config",
                f"cluster_formation.classic_config.nodes.1 = {self.nodes[0].name}",
            )
        self.nodes.append(Rabbitmq(self, f"rabbit{len(self.nodes) + 1}", settings))
        return self.nodes[-1]


class Rabbitmq:
    """One node."""

    def __init__(self, cluster, name, settings):
        self.name = f"{name}@localhost"
        self.mqtt, self.http, self.amqp = free_port(), free_port(), free_port()
        self.websocket = free_port()
        self._cluster = cluster
        folder = cluster.folder / name
        folder.mkdir()
        lines = [
            f"listeners.tcp.default = 127.0.0.1:{self.amqp}",
            f"mqtt.listeners.tcp.default = 127.0.0.1:{self.mqtt}",
            "management.tcp.ip = 127.0.0.1",
            f"management.tcp.port = {self.http}",
            "web_mqtt.tcp.ip = 127.0.0.1",
            f"web_mqtt.tcp.port = {self.websocket}",
            "web_mqtt.ws_path = /",
            *settings,
        ]
        (folder / "rabbitmq.conf").write_text("\n".join(lines) + "\n")
        (folder / "plugins").write_text("[rabbitmq_management,rabbitmq_web_mqtt].\n")
        self._environment = cluster.environment | {
            "RABBITMQ_NODENAME": self.name,
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_CONF_ENV_FILE": str(folder / "none"),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder / "log"),
            "RABBITMQ_LOGS": "-",
        }
        self.start()

    def start(self):
        cluster = self._cluster
        self.program = cluster.programs.start(
            cluster.bin.parent / "lib/rabbitmq/sbin/rabbitmq-server",
            env=self._environment,
            cwd=cluster.folder,
        )

        def is_ready():
            assert self.program.process.poll() is None, self.program.output
            return "Server startup complete" in self.program.output and is_listening(self.mqtt)

        wait_until(is_ready, lambda: self.program.output, timeout=300)

    def send(self, signum):
        """To the server, which is a child of the start script."""
        os.killpg(self.program.process.pid, signum)

    def client(self, client_id, **options):
        return Client(self.mqtt, client_id, **options)

    def api(self, path, body=None):
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.http}/api/{path}",
            data=body and json.dumps(body).encode(),
            method="PUT" if body else "GET",
            headers={
                "Authorization": "Basic " + base64.b64encode(b"guest:guest").decode(),
                "Content-Type": "application/json",
            },
        )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=60) as response:
            return json.loads(response.read() or "null")

    def source(self, *more, every="0.5s", user="guest"):
        lines = ["type: rabbitmq", f"url: http://127.0.0.1:{self.http}"]
        lines += [f"every: {every}"] if every else []
        return "\n".join([*lines, f"user: {user}", "password: guest", *more])
