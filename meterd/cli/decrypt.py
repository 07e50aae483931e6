"""`meterd decrypt`."""

import sys
from typing import BinaryIO

import click

from meterd.errors import ConfigError
from meterd.formats import ciphers
from meterd.formats.envelope import MAX_BODY_BYTES

_MAX_INPUT_BYTES = 2 * MAX_BODY_BYTES


@click.command()
@click.option("--key", type=bytes.fromhex, metavar="HEX", required=True, help="The request's key.")
@click.option(
    "--iv",
    type=bytes.fromhex,
    metavar="HEX",
    required=True,
    help="The request's initialisation vector.",
)
@click.argument("body", type=click.File("rb"))
def decrypt(key: bytes, iv: bytes, body: BinaryIO) -> None:
    """Decrypt a captured request, to see what was sent.

    BODY is a file that holds the request's body, or - for standard input. The application log shows
    the key and the IV of each request when the logger meterd.external is set to DEBUG.
    """
    if (len(key), len(iv)) not in [(s.key_bytes, s.iv_bytes) for s in ciphers.SUITES.values()]:
        raise ConfigError(
            "--key and --iv must have 48 and 16 hex digits for Triple DES, or 64 and 24 for AES"
        )
    data = body.read(_MAX_INPUT_BYTES + 1)
    if len(data) > _MAX_INPUT_BYTES:
        raise ConfigError(f"{body.name} is larger than any body that meterd sends")
    sys.stdout.buffer.write(ciphers.decrypt(key, iv, data))
