"""Peers from Debian, unpacked but not installed: no service starts, and no package conflicts."""

import subprocess
from pathlib import Path


def unpacked(folder: Path, *packages: str) -> Path:
    """Returns the root of the packages' files."""
    root = folder / "unpacked"
    root.mkdir()
    subprocess.run(["apt-get", "download", *packages], cwd=root, check=True, capture_output=True)
    for package in root.glob("*.deb"):
        subprocess.run(["dpkg", "-x", package, root], check=True)
    return root
