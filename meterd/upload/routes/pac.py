"""Proxy auto-config (PAC): fetches a script, and turns what it returns into routes.

The script is somebody else's JavaScript, and nothing can interrupt the engine that runs it. So it
runs in a child process (`pac_child`), with limits on its time and memory.
"""

import asyncio
import json
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from meterd.base.resources import require_extra
from meterd.base.text import MAX_SETTINGS_BYTES, marked_encoding, printable, read_small_file
from meterd.errors import ConfigError, UploadError
from meterd.upload.routes.connector import main_address, source_address
from meterd.upload.routes.request import Request, attempt
from meterd.upload.routes.route import Route, RouteFailure, parse_proxy
from meterd.upload.routes.settings import RouteSettings

# Browsers take a bare SOCKS for version 4.
_SCHEMES = {
    "PROXY": "http",
    "HTTP": "http",
    "HTTPS": "https",
    "SOCKS": "socks4",
    "SOCKS4": "socks4",
    "SOCKS5": "socks5",
}
_MAX_ROUTES = 10
_MAX_SCRIPT_SECONDS = 20


async def pac_routes(
    location: str | Path,
    url: str,
    settings: RouteSettings,
    address: tuple[str, int] | None = None,
) -> list[Route | RouteFailure]:
    """What the script at `location` says of `url`. `address` is its server, if already known."""
    origin = f"PAC file {printable(str(location))}"
    try:
        require_extra("proxy", "a PAC file")
        data = await _fetch(location, settings, address)
        # Whatever is not ASCII in a script is in its comments, so a wrong guess does no harm.
        script = data.decode(marked_encoding(data) or "utf-8", errors="replace").lstrip("\ufeff")
        answer = await _evaluate(script, url, settings)
    except (ConfigError, UploadError) as error:
        return [RouteFailure(origin, str(error).removeprefix(f"{location}: "))]
    entries = [entry.strip() for entry in answer.split(";") if entry.strip()] or ["DIRECT"]
    return [_route(entry, origin) for entry in entries[:_MAX_ROUTES]]


async def _fetch(
    location: str | Path, settings: RouteSettings, address: tuple[str, int] | None
) -> bytes:
    if isinstance(location, Path):
        return read_small_file(location)
    request = Request("GET", location, max_reply_bytes=MAX_SETTINGS_BYTES, address=address)
    # The script is on the inner network, and the chosen interface leads to the outer one.
    reply = await attempt(request, Route(), replace(settings, network_interface=None))
    if reply.status != 200:
        raise UploadError(f"its server answered HTTP {reply.status}; check the URL")
    return reply.body


async def _evaluate(script: str, url: str, settings: RouteSettings) -> str:
    seconds = min(settings.timeout.total_seconds(), _MAX_SCRIPT_SECONDS)
    question = {
        "script": script.replace("\0", ""),
        "url": url if urlsplit(url).path else url + "/",
        "host": urlsplit(url).hostname,
        "own_address": source_address(settings.network_interface) or main_address(),
        "seconds": seconds,
    }
    try:
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", Path(__file__).with_name("pac_child.py")),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
        )
    except OSError as error:
        raise UploadError(f"cannot start a process for the script: {error.strerror}") from None
    try:
        async with asyncio.timeout(seconds):
            output, _ = await child.communicate(json.dumps(question).encode())
    except TimeoutError:
        raise UploadError(
            f"the script did not finish within {seconds:g} s; look for an endless loop in it"
        ) from None
    finally:
        if child.returncode is None:
            with suppress(ProcessLookupError):
                child.kill()
        await child.wait()
    if child.returncode:
        raise UploadError(
            "the script failed; expected JavaScript in which FindProxyForURL(url, host) "
            "returns text"
        )
    return output.decode(errors="replace")


def _route(entry: str, origin: str) -> Route | RouteFailure:
    kind, *address = entry.split()
    if kind.upper() == "DIRECT" and not address:
        return Route(None, origin)
    with suppress(KeyError, ValueError):
        return Route(parse_proxy(_SCHEMES[kind.upper()], " ".join(address)), origin)
    shown = "a login" if "@" in entry else f'"{printable(entry)}"'
    return RouteFailure(
        origin, f'the script returned {shown}; expected "PROXY HOST:PORT" or "DIRECT"'
    )
