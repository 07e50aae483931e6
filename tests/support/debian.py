"""A fresh system of the host's own Debian release, from the host's own apt sources."""

import hashlib
import os
import platform
import subprocess
import tempfile
from pathlib import Path

from tests.support.programs import which

_CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "meterd-tests"


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, **options)


def cached_tar(name, inputs, build):
    """A tar file in the user's cache. `build` writes it, if there is none for these `inputs`."""
    archive = _CACHE / f"{name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.tar"
    if not archive.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
            build(partial := Path(scratch, "partial.tar"))
            partial.rename(archive)
    return archive


def bootstrap(name, packages):
    """Returns a tar file of the system."""
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]

    def build(archive):
        listing = ["apt-get", "indextargets", "--format", "deb $(REPO_URI) $(RELEASE) $(COMPONENT)"]
        sources = set(subprocess.check_output(listing, text=True).splitlines())
        run(
            *(which("mmdebstrap"), "--quiet", "--variant=minbase"),
            *(f"--include={','.join(packages)}", suite, archive),
            *sorted(line for line in sources if f" {suite} main" in line),
        )

    return cached_tar(name, (suite, packages), build)
