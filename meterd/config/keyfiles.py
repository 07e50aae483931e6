"""Reads and writes key files, with errors that name the file."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from meterd.base.atomic_io import PRIVATE, Disk, storage_errors
from meterd.base.text import marked_encoding, read_small_file
from meterd.errors import ConfigError, FormatError
from meterd.formats.keys import Crypto, PrivateKey, PublicKey, ReceiverKeys, parse_public_keys

T = TypeVar("T")


def _read(path: Path, parse: Callable[[str], T]) -> T:
    data = read_small_file(path)
    try:
        # A key is ASCII, so the encoding of any note around it does not matter.
        return parse(data.decode(marked_encoding(data) or "utf-8", "ignore").replace("\ufeff", ""))
    except FormatError as error:
        raise ConfigError(f"{path} {error}") from None


def read_public_keys(path: Path) -> list[PublicKey]:
    return _read(path, parse_public_keys)


def read_receiver_keys(path: Path) -> ReceiverKeys:
    return _read(path, ReceiverKeys.parse)


def read_private_key(path: Path) -> PrivateKey:
    return _read(path, PrivateKey.parse)


def ensure_private_key(path: Path, crypto: Crypto) -> PrivateKey:
    """The key at `path`, which is made only if there is none."""
    if path.exists():
        return read_private_key(path)
    key = PrivateKey.generate(crypto)
    with storage_errors(f"write {path}"):
        Disk().replace(path, key.pem().encode(), PRIVATE)
    return key
