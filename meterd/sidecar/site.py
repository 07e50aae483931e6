"""One installation: its settings, with the keys and the licence that they point to.

The daemon and the commands all get their upload client from here, so that they behave alike.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import make_folder, storage_errors
from meterd.base.clock import Clock
from meterd.base.secret import Secret
from meterd.config.keyfiles import read_receiver_keys
from meterd.errors import ConfigError
from meterd.formats.keys import ReceiverKeys
from meterd.sidecar.edition import Validation
from meterd.sidecar.licensing import LicenceStatus, find_licence_status, machine_mac
from meterd.sidecar.settings import EDITION_FILE, SETTINGS_FILE, Settings, read_settings
from meterd.sidecar.signing import SiteKeys, read_keys
from meterd.trail.api import Trail
from meterd.upload.client import Client, Destination
from meterd.upload.state import read_upload_state
from meterd.upload.transport import Transport
from meterd.upload.uploader import Uploader

if TYPE_CHECKING:
    from meterd.upload.routes.router import Router


@dataclass(frozen=True)
class Site:
    """A site's settings and keys, as they were loaded. A reload makes a new `Site`."""

    settings: Settings
    folder: Folder
    keys: SiteKeys
    receiver_keys: ReceiverKeys | None
    mac: str
    clock: Clock

    @classmethod
    def load(cls, conf: Path, clock: Clock | None = None, *, need_secrets: bool = True) -> "Site":
        """Reads the configuration folder, and writes nothing."""
        settings, clock = read_settings(conf, need_secrets=need_secrets), clock or Clock()
        edition, upload = settings.edition, settings.upload
        folder = Folder(edition.audit_folder)
        receiver_keys = None
        if upload.receiver_key.exists():
            receiver_keys = read_receiver_keys(upload.receiver_key)
        elif upload.url and edition.validation is not Validation.DEMO:
            raise ConfigError(
                f"{conf / SETTINGS_FILE}: upload.receiver_key is {upload.receiver_key}, which "
                "does not exist; put the vendor's receiver_public_key.txt there"
            )
        licence = find_licence_status(edition, receiver_keys, None, clock.now()).licence
        mac = (licence and licence.mac) or machine_mac()
        return cls(settings, folder, read_keys(conf, folder), receiver_keys, mac, clock)

    @property
    def contract(self) -> str:
        return self.settings.edition.contract

    @property
    def is_demo(self) -> bool:
        return self.settings.edition.validation is Validation.DEMO

    @property
    def is_online(self) -> bool:
        return self.settings.edition.validation is Validation.ONLINE

    @property
    def should_upload(self) -> bool:
        """Whether edition.xml asks for uploads that nobody starts by hand."""
        return self.is_online or (self.settings.edition.automatic_upload and not self.is_demo)

    @property
    def uploads_by_itself(self) -> bool:
        return self.should_upload and self.settings.upload.url is not None

    @cached_property
    def router(self) -> "Router":
        from meterd.upload.routes.router import Router  # The daemon leaves that to a child.

        return Router(self.settings.routes)

    def licence_status(self) -> LicenceStatus:
        online = read_upload_state(self.folder).online_licence if self.is_online else None
        return find_licence_status(
            self.settings.edition, self.receiver_keys, online, self.clock.now()
        )

    def faults(self) -> list[str]:
        """Mistakes in the configuration that are no reason to stop metering."""
        settings, faults = self.settings, []
        if self.should_upload and settings.upload.url is None:
            faults.append(
                f"{settings.conf / SETTINGS_FILE}: upload.url is not set, so nothing is uploaded; "
                "set it, or set <automatic_upload> to N"
            )
        if self.is_online and not settings.edition.online_password:
            faults.append(self._no_online_password())
        if (actual := self.keys.signing.public.crypto) is not settings.crypto:
            faults.append(
                f"{settings.conf / SETTINGS_FILE}: crypto is {settings.crypto}, but lines are "
                f"signed with a {actual} key; run: meterd rotate-key"
            )
        return faults

    def online_password(self) -> Secret:
        if password := self.settings.edition.online_password:
            return password
        raise ConfigError(self._no_online_password())

    def _no_online_password(self) -> str:
        return (
            f"{self.settings.conf / EDITION_FILE}: <online_password> is not set; "
            "give the password that came with the contract"
        )

    def make_folders(self) -> None:
        with storage_errors(f"create {self.folder.state}"):
            make_folder(self.folder.state)

    def client(self, trail: Trail, transport: Transport | None = None) -> Client:
        settings = self.settings
        if self.is_demo:
            raise ConfigError(
                f"{settings.conf / EDITION_FILE}: a DEMO licence sends nothing; "
                "set <license_type> and <contract_id> as on your contract"
            )
        if settings.upload.url is None or self.receiver_keys is None:
            raise ConfigError(
                f"{settings.conf / SETTINGS_FILE}: upload.url is not set; give the receiver's URL"
            )
        return Client(
            Destination(settings.upload.url, self.receiver_keys),
            contract=self.contract,
            key=self.keys.signing,
            crypto=settings.crypto,
            transport=transport or self.router,
            clock=self.clock,
            anchor=trail.anchor,
        )

    def uploader(self, trail: Trail, transport: Transport | None = None) -> Uploader:
        return Uploader(
            self.folder,
            self.client(trail, transport),
            keys=self.keys.public,
            mac=self.mac,
            clock=self.clock,
            trail=trail,
            retention=self.settings.retention,
            site_name=self.settings.site_name,
        )
