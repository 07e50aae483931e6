"""The site's signing key, and the public halves of all the keys that it has had.

Rotation destroys the old private key and keeps its public key, so old lines can still be verified.
`rsa_public_key.txt` in the audit folder is a copy of all the public keys, for the vendor.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import PRIVATE, PUBLIC, Disk, storage_errors
from meterd.config.keyfiles import read_private_key, read_public_keys
from meterd.errors import ConfigError
from meterd.formats.keys import Crypto, PrivateKey, PublicKey

KEY_FILE = "signing_key.pem"
# Kept with the configuration, so that a site that loses its audit folder still knows its lines.
_RETIRED_FILE = "retired_public_keys.txt"


@dataclass(frozen=True)
class SiteKeys:
    """A site's signing key, and all its public keys with the current one first."""

    signing: PrivateKey
    public: tuple[PublicKey, ...]


def read_keys(conf: Path, folder: Folder) -> SiteKeys:
    if not (conf / KEY_FILE).exists():
        raise ConfigError(
            f"{conf / KEY_FILE}: no such file; restore it, or make a new key with: meterd init"
        )
    signing = read_private_key(conf / KEY_FILE)
    public = [signing.public]
    if (conf / _RETIRED_FILE).exists():
        public += read_public_keys(conf / _RETIRED_FILE)
    return SiteKeys(signing, tuple(dict.fromkeys(public + _published(folder))))


def publish_keys(folder: Folder, keys: SiteKeys) -> None:
    """Updates `rsa_public_key.txt`, so that it can verify every line in the folder."""
    if tuple(_published(folder)) != keys.public:
        with storage_errors(f"write {folder.public_key}"):
            Disk().replace(folder.public_key, _pem(keys.public), PUBLIC)


def rotate_key(conf: Path, folder: Folder, crypto: Crypto) -> SiteKeys:
    old, new, path = read_keys(conf, folder), PrivateKey.generate(crypto), conf / KEY_FILE
    with storage_errors(f"write to {conf}"):
        owner = path.stat()
        Disk().replace(conf / _RETIRED_FILE, _pem(old.public), PUBLIC)
        Disk().replace(path, new.pem().encode(), PRIVATE)
        if os.geteuid() == 0:
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
    keys = SiteKeys(new, (new.public, *old.public))
    publish_keys(folder, keys)
    return keys


def _published(folder: Folder) -> list[PublicKey]:
    try:
        return read_public_keys(folder.public_key)
    except ConfigError:
        return []  # It is only a copy, and `publish_keys` writes it again.


def _pem(keys: tuple[PublicKey, ...]) -> bytes:
    return "".join(key.pem() for key in keys).encode()
