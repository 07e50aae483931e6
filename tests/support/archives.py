"""Files as people send them, and what the reader makes of them."""

import io
import tarfile
import zipfile

from meterd.usage.read.blocks import LIMITS, read_blocks
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.verify import Keyring, genuine_items
from tests.support.lines import key


def log(rows, ending="\n", encoding="utf-8"):
    return "".join(row + ending for row in rows).encode(encoding)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return out.getvalue()


def tarred(members):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return out.getvalue()


def read(data, name="sent", *, keyring=None, limits=LIMITS):
    """The texts of the genuine lines, sorted, and the account."""
    account = ReadSummary()
    blocks = read_blocks(io.BytesIO(data), name, account, limits)
    lines = genuine_items(blocks, keyring or Keyring((key().public,)), account)
    return sorted(line.text for line in lines), account
