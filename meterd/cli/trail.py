"""`meterd trail`: lists the audit trail's MSGIDs, and replaces the key of either daemon's trail."""

import contextlib
import json
from pathlib import Path

import click

from meterd.base.resources import require_extra
from meterd.cli.options import PATH, conf_option
from meterd.trail.events import Kind, list_kinds, local_user
from meterd.trail.factory import open_trail
from meterd.trail.sealing.keys import install_new_key, refuse_to_overwrite
from meterd.trail.settings import KEY_FILE, TrailSettings


@click.group()
def trail() -> None:
    """List the audit trail's MSGIDs, or replace its key."""


@trail.command()
@click.option("--json", "as_json", is_flag=True, help="Print the list as JSON.")
def msgids(as_json: bool) -> None:
    """List every MSGID, with its crudType and meaning."""
    if as_json:
        click.echo(json.dumps(list_kinds(), indent=2))
    else:
        for kind in Kind:
            click.echo(f"{kind.name:19}{kind.crud:18}{kind.description}")


@trail.command()
@conf_option
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help=f"Where to write the auditor's key. [default: {KEY_FILE} in --conf]",
)
def new_key(conf: Path, out: Path | None) -> None:
    """Seal all later records under a new key. The daemon may be running.

    DIR is the configuration folder of a sidecar or of a receiver.
    """
    settings, out = _settings(conf), out or conf / KEY_FILE
    refuse_to_overwrite(out)
    with (
        contextlib.closing(open_trail(settings, daemon=False)) as opened,
        opened.action(Kind.KEY_ROTATE, local_user(), purpose="trail") as outputs,
    ):
        outputs["new"] = install_new_key(settings, out)
    click.echo(f"The trail is now sealed under key {outputs['new']}.")
    click.echo(f"Move {out} to the auditor. Earlier files still need the earlier key.")


def _settings(conf: Path) -> TrailSettings:
    if (conf / "receiver.yaml").exists():
        require_extra("receiver", "a receiver's folder")
        from meterd.receiver import settings as receiver

        return receiver.read_settings(conf).trail
    from meterd.sidecar import settings as sidecar

    return sidecar.read_settings(conf).trail
