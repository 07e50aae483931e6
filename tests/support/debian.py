"""A fresh system of the host's own Debian release, from the host's own apt sources."""

import os
import platform
import subprocess
from pathlib import Path

from tests.support.programs import which

_CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "meterd-tests"


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, **options)


def bootstrap(name, packages):
    """Returns a tar file, which is kept in the user's cache."""
    archive = _CACHE / f"{name}.tar"
    if not archive.exists():
        suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
        listing = ["apt-get", "indextargets", "--format", "deb $(REPO_URI) $(RELEASE) $(COMPONENT)"]
        sources = set(subprocess.check_output(listing, text=True).splitlines())
        _CACHE.mkdir(parents=True, exist_ok=True)
        partial = archive.with_suffix(".partial.tar")
        run(
            *(which("mmdebstrap"), "--quiet", "--variant=minbase"),
            *(f"--include={','.join(packages)}", suite, partial),
            *sorted(line for line in sources if f" {suite} main" in line),
        )
        partial.rename(archive)
    return archive
