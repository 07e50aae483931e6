"""What `meterd join` does to a systemd host: the service's user, its folders, and restarts."""

import contextlib
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from meterd.base.atomic_io import PUBLIC, Disk, storage_errors
from meterd.base.text import printable
from meterd.errors import ConfigError, MeterdError
from meterd.sidecar.broker_setup import BrokerSetup


@dataclass(frozen=True)
class Host:
    """A machine that systemd runs, whose files start at `root`."""

    root: Path

    def check_usable(self) -> None:
        instead = "or give --dir DIR to set the site up in a folder of your own"
        if not (self.root / "run/systemd/system").is_dir():
            raise ConfigError(
                "systemd does not run this machine, so there is no service to set up; "
                "give --dir DIR to set the site up in a folder"
            )
        if os.geteuid() != self.root.stat().st_uid:
            raise ConfigError(f"only root can set up the service; run this with sudo, {instead}")

    def has_unit_file(self, name: str) -> bool:
        folders = ("etc", "usr/lib", "lib")
        return any((self.root / folder / "systemd/system" / name).exists() for folder in folders)

    def make_user_and_folders(self) -> None:
        """Names our own files, so that no other package's rules are applied, or can fail."""
        self._run("systemd-sysusers", *self._root_option, "meterd.conf")
        self._run("systemd-tmpfiles", *self._root_option, "--create", "meterd.conf")

    def open_broker_log(self) -> None:
        """Lets the service read the log that the broker has open now."""
        name = "meterd-mosquitto.conf"
        if any((self.root / top / "tmpfiles.d" / name).exists() for top in ("etc", "usr/lib")):
            self._run("systemd-tmpfiles", *self._root_option, "--create", name)

    def start_service(self) -> None:
        """Returns when the daemon is ready. One that was running takes up the new settings."""
        self._run("systemctl", "daemon-reload")
        self._run("systemctl", "enable", "meterd.service")
        self._run("systemctl", "restart", "meterd.service")

    def configure_broker(self, setup: BrokerSetup) -> None:
        """Adds the lines and restarts Mosquitto. If it does not start with them, they go again."""
        disk, path = Disk(), setup.file
        added = "".join(f"{line}\n" for line in ("", "# For meterd.", *setup.lines))
        self._run("systemctl", "daemon-reload")
        with storage_errors(f"write {path}"), contextlib.ExitStack() as undo:
            if (size := disk.size(path)) is None:
                undo.callback(disk.remove, path)
            else:
                undo.callback(disk.truncate, path, size)
            # On a full disk, half a line could stay, and stop the broker at its next start.
            disk.append(path, added.encode(), PUBLIC)
            if size is None:
                path.chmod(PUBLIC)  # The broker reads it again as its own user, whatever our umask.
            try:
                self._run("systemctl", "restart", "mosquitto.service")
            except MeterdError as error:
                failure = error
            else:
                undo.pop_all()
                return
        try:
            # Its failed starts may have used up the number that systemd allows.
            self._run("systemctl", "reset-failed", "mosquitto.service")
            self._run("systemctl", "restart", "mosquitto.service")
        except MeterdError:
            raise MeterdError(
                "Mosquitto is stopped: it starts neither with the new lines nor without them, so "
                "its configuration has another fault; see: journalctl -u mosquitto"
            ) from None
        raise MeterdError(
            f"Mosquitto did not start with the new lines, so it runs without them: {failure}"
        )

    @property
    def _root_option(self) -> list[str]:
        return [] if self.root == Path("/") else [f"--root={self.root}"]

    def _run(self, *command: str) -> None:
        try:
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        except OSError as error:
            raise MeterdError(f"cannot run {command[0]}: {error.strerror}") from None
        if done.returncode:
            said = " ".join(done.stderr.decode(errors="replace").split())
            raise MeterdError(f'"{" ".join(command)}" failed: {printable(said, 500)}')
