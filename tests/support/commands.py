"""Runs the `meterd` command in this process, which is far quicker than starting one."""

import logging
import os
import sys

import pytest

from meterd.cli.main import main
from tests.support.programs import which


@pytest.fixture(name="command")
def command_fixture(monkeypatch, capfd):
    """Returns the captured `out` and `err`, having checked any expected exit code."""

    def run(*args, expect=0):
        monkeypatch.setattr(sys, "argv", ["meterd", *map(str, args)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as ending:
            main()
        captured = capfd.readouterr()
        assert expect in (None, ending.value.code), captured
        return captured

    umask, handlers = os.umask(0o022), logging.root.handlers[:]
    yield run
    os.umask(umask)
    logging.root.handlers[:] = handlers
    for name in ("meterd", "meterd.external"):
        logging.getLogger(name).setLevel(logging.NOTSET)


def as_ordinary_user(*command):
    """The command, run as a user who has no name and no privileges, and who owns our files.

    File modes then bind it even if the tests run as root.
    """
    return [which("unshare"), "--user", "--map-user=54321", "--map-group=54321", *command]
