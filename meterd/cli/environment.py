"""What the environment and the current folder tell a command that has no options."""

import os
from pathlib import Path

SYSTEM_HOME = Path("/var/lib/meterd")


def default_conf() -> Path:
    if given := os.environ.get("METERD_CONF"):
        return Path(given)
    if home := os.environ.get("METERD_DIR"):
        return Path(home) / "conf"
    # In meterd's source folder, from which it was just installed, these are only the templates.
    templates = _exists("meterd/__main__.py") and not _exists("conf/signing_key.pem")
    if (_exists("conf/meterd.yaml") or _exists("conf/edition.xml")) and not templates:
        return Path("conf")
    if has_invitation() and not _exists("/etc/meterd"):
        return SYSTEM_HOME / "conf"
    return Path("/etc/meterd")


def has_invitation() -> bool:
    return bool(os.environ.get("METERD_INVITE") or os.environ.get("METERD_INVITE_FILE"))


def _exists(path: str) -> bool:
    """`Path.exists` raises in a folder that is closed to us, as root's home is under runuser."""
    return os.access(path, os.F_OK)
