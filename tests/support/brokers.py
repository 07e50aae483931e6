"""Real brokers other than Mosquitto and RabbitMQ: NATS, Aedes and amqtt."""

import os
import secrets
import sys
from pathlib import Path

from click.testing import CliRunner

from meterd.cli.hook import hook
from tests.support.mosquitto import Client
from tests.support.programs import free_port, which

_AEDES = Path(__file__).parent / "aedes"
_AMQTT = """
import asyncio, logging, sys
from amqtt.broker import Broker

async def main(port, url, token_file):
    await Broker({
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {
            "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": False},
            "meterd_amqtt.MeterdHook": {"url": url, "token_file": token_file},
        },
    }).start()
    await asyncio.Future()

logging.basicConfig()
asyncio.run(main(*sys.argv[1:]))
"""


class Nats:
    def __init__(self, programs, folder):
        self.mqtt, self.http, self.native = free_port(), free_port(), free_port()
        self._programs = programs
        folder.mkdir(exist_ok=True)
        self._conf = folder / "nats.conf"
        self._conf.write_text(
            f"server_name: test\nlisten: 127.0.0.1:{self.native}\nhttp: 127.0.0.1:{self.http}\n"
            f'jetstream {{ store_dir: "{folder}" }}\nmqtt {{ listen: 127.0.0.1:{self.mqtt} }}\n'
        )
        self.start()

    def start(self):
        self.program = self._programs.start(which("nats-server"), "-c", self._conf)
        self.program.wait_for_output("Server is ready")
        self.program.wait_for_port(self.mqtt)

    def client(self, client_id, **options):
        return Client(self.mqtt, client_id, **options)

    def source(self, every="0.1s"):
        return f"type: nats\nurl: http://127.0.0.1:{self.http}\nevery: {every}\npage_size: 10"


def start_aedes(programs, port, *hook_arguments):
    """With aedes-stats, unless it is given a hook."""
    assert (_AEDES / "node_modules").is_dir(), "Aedes is not installed; `make test` installs it"
    node = next(_AEDES.glob("node_modules/node-linux-*/bin/node"), None) or which("node")
    program = programs.start(node, _AEDES / "broker.js", port, *hook_arguments)
    program.wait_for_port(port)
    return program


class HookedBroker:
    """Aedes or amqtt, with the file that `meterd hook` writes. `edit` changes its text."""

    def __init__(self, programs, folder, kind, edit=lambda text: text):
        folder.mkdir(exist_ok=True)
        self._programs, self._kind = programs, kind
        self.port, self.listen = free_port(), free_port()
        self.token_file = folder / "hook_token.txt"
        self.token_file.write_text(secrets.token_hex(16) + "\n")
        assert CliRunner().invoke(hook, [kind, "-o", str(folder)]).exit_code == 0
        [self._hook] = folder.glob(f"meterd?{kind}.*")
        self._hook.write_text(edit(self._hook.read_text()))
        self.source = (
            f"type: http\nlisten: 127.0.0.1:{self.listen}\ntoken: {self.token_file.read_text()}"
        )
        self.start()

    def start(self):
        settings = f"http://127.0.0.1:{self.listen}/", self.token_file
        if self._kind == "aedes":
            self.program = start_aedes(self._programs, self.port, self._hook, *settings)
            return
        self.program = self._programs.start(
            *(sys.executable, "-c", _AMQTT, self.port, *settings),
            env=os.environ | {"PYTHONPATH": str(self._hook.parent)},
        )
        self.program.wait_for_port(self.port)

    def client(self, client_id, **options):
        return Client(self.port, client_id, user="any", **options)
