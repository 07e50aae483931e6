"""`meterd check`: tests everything that the daemon will need, without sending any usage.

The local checks come first, and each result is yielded as soon as it is known, because the network
checks can be slow. The receiver is asked only if some route reaches it.
"""

from collections.abc import AsyncIterator

from meterd.base.check_result import CheckResult, CheckStatus
from meterd.errors import UploadError
from meterd.sidecar.local_checks import check_locally
from meterd.sidecar.site import Site
from meterd.trail.api import Trail
from meterd.upload.transport import Transport
from meterd.upload.uploader import MAX_SKEW, describe_skew


async def check_site(site: Site) -> AsyncIterator[CheckResult]:
    for result in (*check_locally(site), _licence(site)):
        yield result
    for result in await site.settings.source.check():
        yield result
    if site.uploads_by_itself:
        url = (site.settings.upload.url or "").rstrip("/")
        routes = await site.router.check(f"{url}/healthz")
        for result in routes:
            yield result
        if all(result.verdict is not CheckStatus.FAILED for result in routes):
            result, skew = await ask_receiver(site)
            yield result
            if result.verdict is CheckStatus.OK:
                yield _clock(skew)
    elif not site.should_upload:
        yield CheckResult(
            CheckStatus.OK, "receiver", "not contacted, because automatic upload is off"
        )


def _licence(site: Site) -> CheckResult:
    licence = site.licence_status()
    return CheckResult(
        CheckStatus.OK if licence.in_order else CheckStatus.WARNING, "licence", licence.summary
    )


async def ask_receiver(
    site: Site, transport: Transport | None = None
) -> tuple[CheckResult, float | None]:
    """Whether it would take an upload, and how far our clock is ahead of its own, if it says."""
    try:
        skew = await site.client(Trail(), transport).probe()
    except UploadError as error:
        if site.is_online and "unknown key" in str(error):
            detail = (
                "it does not know this site's key yet; "
                "meterd run will enrol the key, with the online password"
            )
            return CheckResult(CheckStatus.WARNING, "receiver", detail), None
        return CheckResult(CheckStatus.FAILED, "receiver", str(error)), None
    detail = "it has the expected key, and it knows this site's key"
    return CheckResult(CheckStatus.OK, "receiver", detail), skew


def _clock(skew: float | None) -> CheckResult:
    if skew is None:
        detail = "the reply had no date; the next upload will check it"
        return CheckResult(CheckStatus.WARNING, "clock", detail)
    if abs(skew) > MAX_SKEW:
        return CheckResult(CheckStatus.FAILED, "clock", describe_skew(skew))
    return CheckResult(CheckStatus.OK, "clock", "it agrees with the receiver's")
