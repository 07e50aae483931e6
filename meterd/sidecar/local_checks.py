"""The checks that need only this machine: the settings, and the files that they name.

They are quick, so the daemon repeats them whenever it is asked for its status. A result is FAILED
if it will stop a line, an upload or the next start, or if it exposes the key.
"""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.base.clock import iso
from meterd.base.text import read_small_file
from meterd.base.tls import last_expiry
from meterd.errors import ConfigError
from meterd.sidecar.signing import KEY_FILE
from meterd.sidecar.site import Site

_NEARLY_FULL_BYTES = 20 << 20
_FULL_BYTES = 1 << 20
_WEEK_SECONDS = 7 * 86400
_GIVE_IT = "give it to the user that meterd runs as"


def check_locally(site: Site) -> Iterator[CheckResult]:
    yield from _configuration(site)
    yield _key(site)
    yield _folder(site)
    yield from _log_file(site)
    if not site.is_demo:
        yield from _ca_file(site)
        yield from _pac_files(site)


def _failed(subject: str, detail: str) -> CheckResult:
    return CheckResult(CheckStatus.FAILED, subject, detail)


def _configuration(site: Site) -> Iterator[CheckResult]:
    results = [
        *(CheckResult(CheckStatus.WARNING, "configuration", w) for w in site.settings.warnings),
        *(_failed("configuration", fault) for fault in site.faults()),
    ]
    fine = f"{site.settings.conf}, for contract {site.contract}"
    yield from results or [CheckResult(CheckStatus.OK, "configuration", fine)]


def _key(site: Site) -> CheckResult:
    path, key = site.settings.conf / KEY_FILE, site.keys.signing.public
    try:
        mode, folder_mode = path.stat().st_mode, path.parent.stat().st_mode
    except OSError as error:
        return _failed("signing key", f"{path}: {error.strerror}; restore it")
    # Kubernetes lets a pod's group read a secret. On a volume, which it marks with the
    # set-group-ID bit, it lets that group write too.
    if mode & stat.S_IRWXO or (mode & stat.S_IWGRP and not folder_mode & stat.S_ISGID):
        return _failed("signing key", f"other users have access to it; run: chmod 600 {path}")
    return CheckResult(CheckStatus.OK, "signing key", f"{key.fingerprint}, RSA-{key.bits}")


def _folder(site: Site) -> CheckResult:
    folder, subject = site.folder, "audit folder"
    nearest = _nearest(folder.path)
    lines = (folder.pending, folder.history, folder.pending_records, folder.record_history)
    for path in (nearest, folder.state, *lines, folder.receipts):
        if os.access(path, os.F_OK) and not os.access(path, os.R_OK | os.W_OK):
            return _failed(subject, _not_writable(path))
        if path not in (nearest, folder.state) and path.is_dir():
            return _failed(subject, f"{path} is a folder, where a file belongs; move it away")
    # These are replaced whole or only opened, so it does not matter who may write them.
    for path in (folder.statements, *folder.state.glob("*.json"), *folder.state.glob("*.lock")):
        if not os.access(path, os.R_OK) and path.exists():
            return _failed(subject, f"{path} cannot be read; {_GIVE_IT}")
    disk = os.statvfs(nearest)
    free = disk.f_bavail * disk.f_frsize
    if disk.f_blocks and (free < _FULL_BYTES or (disk.f_files and not disk.f_favail)):
        return _failed(subject, f"{nearest} is full; free some disk space")
    if disk.f_blocks and free < _NEARLY_FULL_BYTES:
        detail = f"{nearest} is nearly full; free some disk space"
        return CheckResult(CheckStatus.WARNING, subject, detail)
    if nearest == folder.path and nearest.stat().st_mode & stat.S_IRWXO:
        detail = f"it is open to everybody; run: chmod o= {nearest}"
        return CheckResult(CheckStatus.WARNING, subject, detail)
    return CheckResult(CheckStatus.OK, subject, f"{folder.path} is writable")


def _log_file(site: Site) -> Iterator[CheckResult]:
    for subject, path in (("log", site.settings.logging.file), ("trail", site.settings.trail.file)):
        if path and not os.access(nearest := _nearest(path), os.W_OK):
            yield _failed(subject, _not_writable(nearest))


def _not_writable(path: Path) -> str:
    if os.statvfs(path).f_flag & os.ST_RDONLY:
        return (
            f"{path} is on a read-only file system; mount it for writing, "
            "or add it to ReadWritePaths in the systemd unit"
        )
    return f"{path} is not writable; {_GIVE_IT}, and check as that user"


def _nearest(path: Path) -> Path:
    """The path, or else the folder in which it would be created."""
    return next(found for found in (path, *path.parents) if os.access(found, os.F_OK))


def _ca_file(site: Site) -> Iterator[CheckResult]:
    upload, subject = site.settings.upload, "upload.ca_file"
    if upload.ca_file is None:
        return
    try:
        expiry = last_expiry(upload.ca_file)
    except ConfigError as error:
        yield _failed(subject, f"{error}; restore the file, or remove the setting")
        return
    now = site.clock.now()
    if expiry and expiry < now + max(upload.every.total_seconds(), _WEEK_SECONDS):
        ends = "expired" if expiry < now else "expires"
        yield _failed(subject, f"{upload.ca_file} {ends} at {iso(expiry)}; get the new certificate")
    else:
        yield CheckResult(CheckStatus.OK, subject, f"{upload.ca_file} can be used")


def _pac_files(site: Site) -> Iterator[CheckResult]:
    """Another route may still work, so only the receiver's check can call this a failure."""
    for location in site.settings.routes.pac_files:
        try:
            if isinstance(location, Path):
                read_small_file(location)
        except ConfigError as error:
            yield CheckResult(CheckStatus.WARNING, "PAC file", str(error))
