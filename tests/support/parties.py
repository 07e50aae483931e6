"""A vendor and a licensee, each with a real folder, who can run the real commands."""

import yaml

from meterd.auditlog.folder import Folder
from meterd.config.keyfiles import read_receiver_keys
from meterd.formats.keys import Crypto, PrivateKey
from meterd.formats.messages import join_lines
from meterd.receiver import context as receiver_folder
from meterd.receiver.settings import read_settings
from meterd.receiver.store import contracts, lines
from meterd.sidecar import install
from meterd.sidecar.status_socket import ask_daemon
from tests.support.lines import CONTRACT, key
from tests.support.programs import free_port, meterd


def _merged(old, new):
    both = isinstance(old, dict) and isinstance(new, dict)
    return old | {name: _merged(old.get(name), new[name]) for name in new} if both else new


def edit_yaml(path, settings):
    path.write_text(yaml.safe_dump(_merged(yaml.safe_load(path.read_text()), settings)))


def _plant(path, private: PrivateKey):
    """Spares `init` the making of a key."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.parent.chmod(0o750)
    path.write_text(private.pem())
    path.chmod(0o600)


class Vendor:
    """A receiver. Those of one `name` have the same keys. `settings` go into receiver.yaml."""

    def __init__(self, programs, folder, *, name="vendor", **settings):
        self._programs, self.folder = programs, folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.public_key = folder / "receiver_public_key.txt"
        for file in ("receipt_key.pem", "envelope_key.pem"):
            _plant(folder / file, key(f"{name} {file}", Crypto.MODERN))
        receiver_folder.initialise(folder)
        self.configure(listen=f"127.0.0.1:{self.port}", **settings)

    def configure(self, **settings):
        edit_yaml(self.folder / "receiver.yaml", settings)

    def opened(self):
        """Its `Service`, in this process."""
        return receiver_folder.open_service(read_settings(self.folder))

    def add_contract(self, *keys, contract=CONTRACT):
        with self.opened() as service, service.database.writing() as connection:
            contracts.add_contract(connection, contract, now=0)
            for public in keys or [key().public]:
                contracts.add_key(connection, contract, public, now=0)
        return self

    def stored(self, contract=CONTRACT):
        with self.opened() as service, service.database.reading() as connection:
            return list(lines.all_lines(connection, contract))

    def start(self, **options):
        self.program = self._programs.meterd("receiver", "run", "--conf", self.folder, **options)
        self.program.wait_for_port(self.port)
        return self

    def run(self, command, *args, **options):
        return meterd("receiver", *command.split(), "--conf", self.folder, *args, **options)


class Licensee:
    """A site that signs with `key()`, unless told otherwise. `settings` go into meterd.yaml."""

    def __init__(
        self, programs, folder, vendor=None, *, contract=CONTRACT, signer=None, **settings
    ):
        self._locate(programs, folder)
        _plant(self.conf / "signing_key.pem", signer or key())
        install.initialise(
            folder,
            install.InitOptions(
                contract,
                settings.pop("source", {"type": "mosquitto-log", "path": "../mosquitto.log"}),
                receiver_url=vendor and vendor.url,
                receiver_keys=vendor and read_receiver_keys(vendor.public_key),
            ),
        )
        if settings:
            self.configure(**settings)

    def _locate(self, programs, folder):
        self._programs, self.home, self.conf = programs, folder, folder / "conf"
        self.folder = Folder(folder / "logs")
        self.log = folder / "logs/meterd.log"

    def configure(self, **settings):
        edit_yaml(self.conf / "meterd.yaml", settings)

    def edition(self, *, licence="", audit="", proxy="", kind="FILE", contract=CONTRACT):
        """Writes edition.xml anew. Each text is XML for the inside of its element."""
        (self.conf / "edition.xml").write_text(
            f"<edition_conf><license><enterprise_edition_details>"
            f"<license_type>PRODUCTION</license_type><contract_id>{contract}</contract_id>"
            f"<license_validation>{kind}</license_validation>{licence}"
            f"</enterprise_edition_details></license>"
            f"<audit_logs><path>../logs</path>{audit}</audit_logs>"
            f"<proxy>{proxy}</proxy></edition_conf>"
        )

    def add_pending(self, texts):
        self.folder.disk.append(self.folder.pending, join_lines(texts))

    def pending(self):
        return _rows(self.folder.pending)

    def history(self):
        return _rows(self.folder.history)

    def live(self):
        return ask_daemon(self.folder)

    def start(self, **options):
        self.program = self._programs.meterd("run", "--conf", self.conf, **options)
        self.program.wait_for(self.live, "answering")
        return self

    def run(self, command, *args, **options):
        return meterd(*command.split(), "--conf", self.conf, *args, **options)


class JoinedLicensee(Licensee):
    """A site that `meterd join` has set up already."""

    def __init__(self, programs, folder):
        self._locate(programs, folder)


def _rows(path):
    return path.read_text("latin-1").splitlines() if path.exists() else []
