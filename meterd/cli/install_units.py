"""`meterd install-units`."""

import sysconfig
from pathlib import Path

import click

from meterd.base.atomic_io import storage_errors
from meterd.base.resources import shipped
from meterd.cli.options import PATH

_SHIPPED_COMMAND = "/opt/meterd/bin/meterd"
_SIDECAR = {
    "meterd.service": "systemd/system/meterd.service",
    "meterd.sysusers.conf": "sysusers.d/meterd.conf",
    "meterd.tmpfiles.conf": "tmpfiles.d/meterd.conf",
}
_MOSQUITTO = {
    "meterd-mosquitto.override.conf": "systemd/system/mosquitto.service.d/meterd.conf",
    "meterd-mosquitto.tmpfiles.conf": "tmpfiles.d/meterd-mosquitto.conf",
}
_RECEIVER = {
    "meterd-receiver.service": "systemd/system/meterd-receiver.service",
    "meterd-receiver.sysusers.conf": "sysusers.d/meterd-receiver.conf",
    "meterd-receiver.tmpfiles.conf": "tmpfiles.d/meterd-receiver.conf",
}


def write_units(root: Path, *, mosquitto: bool, receiver: bool = False) -> list[Path]:
    """Writes the files under `root`/etc, for this very `meterd`, and returns their paths."""
    command = str(_own_command()).replace("%", "%%")
    command = f'"{command}"' if " " in command else command
    files = (_RECEIVER if receiver else _SIDECAR) | (_MOSQUITTO if mosquitto else {})
    targets = {name: root / "etc" / place for name, place in files.items()}
    for name, target in targets.items():
        with storage_errors(f"write {target}"):
            target.parent.mkdir(parents=True, exist_ok=True)
            text = shipped(f"systemd/{name}").read_text("utf-8")
            target.write_text(text.replace(_SHIPPED_COMMAND, command), "utf-8")
    return list(targets.values())


def _own_command() -> Path:
    return Path(sysconfig.get_path("scripts")) / "meterd"


@click.command()
@click.option("--mosquitto", is_flag=True, help="Also let meterd read Debian's Mosquitto log.")
@click.option("--receiver", is_flag=True, help="Install the receiver's files, not the sidecar's.")
@click.option(
    "--root", type=PATH, default="/", metavar="DIR", help="Install under DIR/etc instead of /etc."
)
def install_units(mosquitto: bool, receiver: bool, root: Path) -> None:
    """Install the files that run meterd as a systemd service.

    These are the unit, and the sysusers and tmpfiles files that create its user and folders. The
    command does not start the service.
    """
    for target in write_units(root, mosquitto=mosquitto, receiver=receiver):
        click.echo(f"Wrote {target}")
    command = _own_command()
    if any(
        path.is_relative_to(home)
        for path in (command, command.with_name("python").resolve())
        for home in ("/home", "/root")
    ):
        click.echo(
            "The service cannot see home folders, and this meterd or its Python is in one. "
            "Install it with: /usr/bin/python3 -m venv /opt/meterd",
            err=True,
        )
    click.echo("Next: systemd-sysusers && systemd-tmpfiles --create && systemctl daemon-reload")
