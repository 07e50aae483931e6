"""A statement by the receiver: one line of JSON, a pipe, and a signature in Base64.

As in an audit line, the signature covers the text before the last pipe, so that the same `openssl`
command checks both.
"""

import base64
from collections.abc import Mapping

from meterd.errors import FormatError
from meterd.formats.fields import Fields, dump
from meterd.formats.keys import PrivateKey, PublicKey

_VERSION = 1


def sign_statement(kind: str, fields: Mapping[str, object], key: PrivateKey) -> str:
    content = dump({"meterd": kind, "version": _VERSION, **fields})
    return f"{content}|{base64.b64encode(key.sign(content.encode())).decode()}"


def read_statement(kind: str, text: str, key: PublicKey) -> Fields:
    content, _, encoded = text.strip().rpartition("|")
    fields = Fields.parse(content, f"a {kind}")
    try:
        genuine = key.verifies(base64.b64decode(encoded, validate=True), content.encode())
    except ValueError:
        genuine = False
    if not genuine:
        raise FormatError(f"a {kind} that the receiver's key did not sign")
    if fields.get("meterd", str) != kind:
        raise FormatError(f"not a {kind}")
    if fields.get("version", int) != _VERSION:
        raise FormatError(f"a {kind} of a later version; upgrade meterd")
    return fields
