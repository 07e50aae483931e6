"""Which routes are tried, and in what order: proxies, PAC files, the environment, WPAD.

Each source is consulted only once the routes before it have failed. A direct connection is made
only if the administrator's own PAC file says so, or if no proxy was configured at all.
"""

from collections.abc import AsyncGenerator, AsyncIterator

from meterd.upload.routes.discovery import Wpad, environment_route
from meterd.upload.routes.pac import pac_routes
from meterd.upload.routes.route import Failure, Route
from meterd.upload.routes.settings import RouteSettings


async def plan(
    url: str, settings: RouteSettings, wpad: Wpad
) -> AsyncGenerator[Route | Failure, None]:
    """Never empty. A source that could not give its routes appears as a Failure."""
    tried: set[str] = set()
    async for step in _steps(url, settings, wpad):
        if isinstance(step, Route):
            address = step.proxy.url.lower() if step.proxy else "direct"
            has_own_login = step.proxy is not None and step.proxy.user is not None
            if address in tried and not has_own_login:
                continue
            tried.add(address)
        yield step


async def _steps(url: str, settings: RouteSettings, wpad: Wpad) -> AsyncIterator[Route | Failure]:
    for proxy in settings.proxies:
        yield Route(proxy)
    for location in settings.pac_files:
        for step in await pac_routes(location, url, settings):
            yield step
    configured = bool(settings.proxies or settings.pac_files)
    if settings.autodiscovery:
        async for step in _discovered(url, settings, wpad, allow_direct=not configured):
            yield step
    elif not configured:
        yield Route()


async def _discovered(
    url: str, settings: RouteSettings, wpad: Wpad, *, allow_direct: bool
) -> AsyncIterator[Route | Failure]:
    steps: list[Route | Failure] = []
    chosen = environment_route(url)
    if chosen and _is_direct(chosen):
        steps = [chosen]
    else:
        if chosen:
            allow_direct = False
            yield chosen
        async for location, address in wpad.servers():
            steps += await pac_routes(location, url, settings, address)
            if any(isinstance(step, Route) for step in steps):
                break
        else:
            steps.append(Route())
    for step in steps:
        if allow_direct or not _is_direct(step):
            yield step


def _is_direct(step: Route | Failure) -> bool:
    return isinstance(step, Route) and step.proxy is None
