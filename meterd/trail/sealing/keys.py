"""The auditor's key: making one, sealing the trail under it, and reading it back.

The key is written to a file that the administrator gives to the auditor. The state file gets only a
hash of it, which is replaced as soon as the first chain begins.
"""

import contextlib
import re
import secrets
from pathlib import Path

from meterd.base.atomic_io import PRIVATE, Disk, storage_errors
from meterd.base.clock import Clock
from meterd.base.text import marked_encoding, read_small_file
from meterd.errors import ConfigError
from meterd.trail.sealing import chain as seal
from meterd.trail.sealing.files import TrailFile
from meterd.trail.sealing.sink import LOCK_TIMEOUT_SECONDS, ChainWriter
from meterd.trail.sealing.state import NoKeyError, SealState, StateFile, WriterLock, locked_state
from meterd.trail.settings import TrailSettings


def refuse_to_overwrite(key_file: Path) -> None:
    if key_file.exists():
        raise ConfigError(
            f"{key_file} exists, and is needed for the chains that it sealed; "
            "move it to the auditor, or name another file with --out"
        )


def install_new_key(settings: TrailSettings, key_file: Path, clock: Clock | None = None) -> str:
    """Writes `key_file`, and seals all later records under it. Returns the key's id."""
    refuse_to_overwrite(key_file)
    key, disk = secrets.token_bytes(seal.KEY_BYTES), Disk()
    # The auditor's copy comes first: without it, nothing sealed could ever be verified.
    with storage_errors(f"write {key_file}"):
        disk.replace(key_file, f"{key.hex()}\n".encode(), PRIVATE)
    with storage_errors(f"write {settings.state}"), contextlib.ExitStack() as undo:
        undo.callback(disk.unlink, key_file)
        with locked_state(settings.state, LOCK_TIMEOUT_SECONDS, create=True) as stored:
            _change_key(stored, settings, key, clock or Clock())
        undo.pop_all()
    return seal.key_id(key)


def _change_key(stored: StateFile, settings: TrailSettings, key: bytes, clock: Clock) -> None:
    file = settings.file and TrailFile(settings.file, Disk())
    if file:
        with contextlib.suppress(NoKeyError), contextlib.ExitStack() as stack:
            writer, writer_lock = (
                ChainWriter(stored, file, settings, clock),
                WriterLock(settings.state),
            )
            stack.callback(writer_lock.leave)
            writer.join(writer_lock)
            return writer.change_key(key)
        file.rotate(settings.keep)
    stored.write(SealState(seal.key_id(key), seal.seed_of(key)), sync=True)


def read_key(path: Path) -> bytes:
    """Hex digits in either case, however they are spaced, with or without a note around them."""
    data = read_small_file(path)
    text = data.decode(marked_encoding(data) or "utf-8", "ignore")
    digits = 2 * seal.KEY_BYTES
    found = set(re.findall(rf"(?<![0-9a-f])[0-9a-f]{{{digits}}}(?![0-9a-f])", text.lower()))
    if not found and re.fullmatch(f"[0-9a-fA-F]{{{digits}}}", bare := re.sub(r"\W", "", text)):
        found = {bare}
    if len(found) != 1:
        raise ConfigError(f"{path} is not a trail key; expected one key of {digits} hex digits")
    return bytes.fromhex(found.pop())
