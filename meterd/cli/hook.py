"""`meterd hook`"""

from importlib.resources import files
from pathlib import Path

import click

from meterd.errors import MeterdError

_TOKEN = "/PATH/TO/hook_token.txt"
# For each broker: the hook's file, and how to load it.
_HOOKS = {
    "aedes": (
        "meterd-aedes.mjs",
        "In the broker's code, before it listens:\n\n"
        "    import meterd from './{path.name}'\n"
        "    meterd(broker, {{ tokenFile: '{token}' }})",
    ),
    "amqtt": (
        "meterd_amqtt.py",
        "Put its folder on the broker's PYTHONPATH, and add this to the broker's plugins:\n\n"
        "    {path.stem}.MeterdHook:\n"
        "      token_file: {token}",
    ),
}


@click.command()
@click.argument("broker", type=click.Choice(list(_HOOKS)))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    default=".",
    help="The file to write, or a folder for it.  [default: the current folder]",
)
@click.option("--force", is_flag=True, help="Replace a file that has other content.")
def hook(broker: str, output: Path, force: bool) -> None:
    """Write the hook that gives an exact count for Aedes or amqtt.

    The hook is one file, which runs inside the broker. This command also prints how to set it up.
    """
    name, usage = _HOOKS[broker]
    path = output / name if output.is_dir() else output
    code = files("meterd.sources.hooks").joinpath(name).read_bytes()
    if not force and path.exists() and path.read_bytes() != code:
        raise MeterdError(f"{path} exists and has other content; use --force to replace it")
    path.write_bytes(code)
    click.echo(
        f"Wrote {path}. {usage.format(path=path, token=_TOKEN)}\n\n"
        "Make the token, and let only the broker and meterd read it:\n\n"
        f"    openssl rand -hex 16 > {_TOKEN}\n\n"
        "In meterd.yaml:\n\n"
        f"    source:\n      type: http\n      token: {{file: {_TOKEN}}}"
    )
