"""A group whose commands are imported only when used, which keeps the daemon small."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import click

from meterd.base.resources import require_extra


class LazyGroup(click.Group):
    """A group that imports each command when it is first used.

    `places` maps a command's name to `module:function` under `meterd.cli`. `extra` names the
    optional dependencies that the commands need.
    """

    def __init__(self, *args: Any, places: Mapping[str, str], extra: str = "", **options: Any):
        super().__init__(*args, **options)
        self._places = places
        self._extra = extra

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._places)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._places:
            return None
        if self._extra:
            require_extra(self._extra, f"meterd {self.name}")
        module, name = self._places[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"meterd.cli.{module}"), name)
        return command
