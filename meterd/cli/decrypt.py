"""`meterd decrypt`."""

import sys
from typing import BinaryIO

import click

from meterd.errors import ConfigError
from meterd.formats import ciphers
from meterd.formats.envelope import MAX_BODY_BYTES

_LARGEST = 2 * MAX_BODY_BYTES


@click.command()
@click.option("--key", type=bytes.fromhex, metavar="HEX", required=True, help="From the DEBUG log.")
@click.option(
    "--iv", type=bytes.fromhex, metavar="HEX", required=True, help="From the same record."
)
@click.argument("body", type=click.File("rb"))
def decrypt(key: bytes, iv: bytes, body: BinaryIO) -> None:
    """Print what a captured request BODY held. Give - to read standard input."""
    if (len(key), len(iv)) not in [(s.key_bytes, s.iv_bytes) for s in ciphers.SUITES.values()]:
        raise ConfigError(
            "--key and --iv must have 48 and 16 hex digits for Triple DES, or 64 and 24 for AES"
        )
    data = body.read(_LARGEST + 1)
    if len(data) > _LARGEST:
        raise ConfigError(f"{body.name} is larger than any body that meterd sends")
    sys.stdout.buffer.write(ciphers.decrypt(key, iv, data))
