"""`meterd check`: tests everything that the daemon will need, without sending any usage.

The local checks come first, and each result is yielded as soon as it is known, because the network
checks can be slow. The receiver is asked only if some route reaches it.
"""

import os
import shutil
import stat
from collections.abc import AsyncIterator, Iterator

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.errors import UploadError
from meterd.sidecar.signing import KEY_FILE
from meterd.sidecar.site import Site
from meterd.trail.api import Trail
from meterd.upload.uploader import MAX_SKEW, describe_skew

_MIN_FREE_BYTES = 20 << 20


async def check_site(site: Site) -> AsyncIterator[CheckResult]:
    for result in (*_configuration(site), _key(site), _folder(site), _licence(site)):
        yield result
    for result in await site.settings.source.check():
        yield result
    if site.uploads_by_itself:
        url = (site.settings.upload.url or "").rstrip("/")
        routes = await site.router.check(f"{url}/healthz")
        for result in routes:
            yield result
        if any(result.verdict is CheckStatus.OK for result in routes):
            for result in await _receiver(site):
                yield result
    elif not site.should_upload:
        yield CheckResult(
            CheckStatus.OK, "receiver", "not contacted, because automatic upload is off"
        )


def _configuration(site: Site) -> Iterator[CheckResult]:
    results = [
        *(
            CheckResult(CheckStatus.WARNING, "configuration", w)
            for w in site.settings.edition.warnings
        ),
        *(CheckResult(CheckStatus.FAILED, "configuration", fault) for fault in site.faults()),
    ]
    fine = f"{site.settings.conf}, for contract {site.contract}"
    yield from results or [CheckResult(CheckStatus.OK, "configuration", fine)]


def _key(site: Site) -> CheckResult:
    path, key = site.settings.conf / KEY_FILE, site.keys.signing.public
    if stat.S_IMODE(path.stat().st_mode) & 0o077:
        return CheckResult(
            CheckStatus.FAILED,
            "signing key",
            f"other users have access to it; run: chmod 600 {path}",
        )
    return CheckResult(CheckStatus.OK, "signing key", f"{key.fingerprint}, RSA-{key.bits}")


def _folder(site: Site) -> CheckResult:
    folder = site.folder
    nearest = next(path for path in (folder.path, *folder.path.parents) if path.exists())
    for path in (nearest, folder.state, folder.pending, folder.history, folder.receipts):
        if path.exists() and not os.access(path, os.R_OK | os.W_OK):
            fix = "give it to the user that meterd runs as, and check as that user"
            return CheckResult(CheckStatus.FAILED, "audit folder", f"{path} is not writable; {fix}")
    if shutil.disk_usage(nearest).free < _MIN_FREE_BYTES:
        return CheckResult(
            CheckStatus.WARNING, "audit folder", f"{nearest} is nearly full; free some disk space"
        )
    if nearest == folder.path and nearest.stat().st_mode & stat.S_IRWXO:
        detail = f"it is open to everybody; run: chmod o= {nearest}"
        return CheckResult(CheckStatus.WARNING, "audit folder", detail)
    return CheckResult(CheckStatus.OK, "audit folder", f"{folder.path} is writable")


def _licence(site: Site) -> CheckResult:
    licence = site.licence_status()
    return CheckResult(
        CheckStatus.OK if licence.in_order else CheckStatus.WARNING, "licence", licence.summary
    )


async def _receiver(site: Site) -> list[CheckResult]:
    try:
        skew = await site.client(Trail()).probe()
    except UploadError as error:
        if site.is_online and "unknown key" in str(error):
            detail = (
                "it does not know this site's key yet; "
                "meterd run will enrol the key, with the online password"
            )
            return [CheckResult(CheckStatus.WARNING, "receiver", detail)]
        return [CheckResult(CheckStatus.FAILED, "receiver", str(error))]
    if skew is None:
        clock = CheckResult(
            CheckStatus.WARNING, "clock", "the reply had no date; the next upload will check it"
        )
    elif abs(skew) > MAX_SKEW:
        clock = CheckResult(CheckStatus.FAILED, "clock", describe_skew(skew))
    else:
        clock = CheckResult(CheckStatus.OK, "clock", "it agrees with the receiver's")
    return [
        CheckResult(
            CheckStatus.OK, "receiver", "it has the expected key, and it knows this site's key"
        ),
        clock,
    ]
