"""Compiles the broker plugin, whose source lies beside this file."""

import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from meterd.base.atomic_io import PUBLIC, Disk, storage_errors
from meterd.base.text import printable
from meterd.errors import ConfigError, MeterdError

SOURCE = Path(__file__).with_name("plugin.c")
PACKAGED = Path("/usr/lib/meterd/meterd_mosquitto.so")
"""Where the Debian package puts the built plugin."""
LOG_TYPES = ("error", "warning", "notice", "information", "subscribe")

_FLAGS = ("-std=c99", "-O2", "-Wall", "-Wextra", "-fPIC", "-shared")
_NO_HEADER = (".h: No such file", ".h' file not found", "no include path")
_INSTALL = "on Debian or Ubuntu, run: apt install gcc libc6-dev libmosquitto-dev mosquitto-dev"


def build_plugin(target: Path) -> None:
    """Replaces `target` in one step, as a running broker may have the old file mapped."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "plugin.so"
        _compile(built)
        with storage_errors(f"write {target}"):
            Disk().replace(target, built.read_bytes(), PUBLIC)
            target.chmod(PUBLIC)  # The broker loads it as its own user, whatever our umask.


def _compile(output: Path) -> None:
    try:
        compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
        extra = shlex.split(os.environ.get("CFLAGS", ""))
    except ValueError as error:
        raise ConfigError(f"$CC or $CFLAGS cannot be read: {error}; correct its quotes") from None
    try:
        done = subprocess.run(
            [*compiler, *_FLAGS, *extra, "-o", output, SOURCE],
            capture_output=True,
            text=True,
            errors="replace",
            env={**os.environ, "LC_ALL": "C"},
        )
    except OSError as error:
        raise ConfigError(
            f'cannot run the C compiler "{printable(compiler[0])}": {error.strerror}; {_INSTALL}'
        ) from None
    if any(words in done.stderr for words in _NO_HEADER):
        raise ConfigError(f"the plugin needs the C library's and Mosquitto's headers; {_INSTALL}")
    if done.returncode or not output.exists():
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        cause = printable(errors[0]) if errors else f"exit code {done.returncode}"
        raise MeterdError(f"the plugin did not compile ({cause}); it needs Mosquitto 2.0 or later")
