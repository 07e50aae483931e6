"""Finds the servers that may hold this network's PAC script, by DNS."""

import asyncio
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_MAX_DOMAINS = 6
_LOOKUP_SECONDS = 10


async def _resolve(name: str) -> tuple[str, int] | None:
    try:
        async with asyncio.timeout(_LOOKUP_SECONDS):
            # The final dot keeps the resolver from trying other domains.
            found = await asyncio.get_running_loop().getaddrinfo(
                f"{name}.", 80, type=socket.SOCK_STREAM
            )
    except (OSError, UnicodeError):
        return None
    return str(found[0][4][0]), 80


@dataclass(frozen=True)
class Wpad:
    """`resolve` gives the address and port of a name's web server, or None."""

    resolve: Callable[[str], Awaitable[tuple[str, int] | None]] = _resolve
    resolv_conf: Path = Path("/etc/resolv.conf")
    host_name: Callable[[], str] = socket.gethostname

    async def servers(self) -> AsyncIterator[tuple[str, tuple[str, int]]]:
        """Each script's URL, with the address to fetch it from."""
        for domain in self._domains():
            if address := await self.resolve(f"wpad.{domain}"):
                yield f"http://wpad.{domain}/wpad.dat", address

    def _domains(self) -> list[str]:
        """Never their parents: above example.co.uk is wpad.co.uk, which is a stranger's."""
        names = [self.host_name().partition(".")[2]]
        with suppress(OSError):
            text = self.resolv_conf.read_text(errors="replace")
            # As for the resolver, the last such line wins.
            for line in re.findall(r"^(?:search|domain)[ \t]([^#;\n]*)", text, re.MULTILINE)[-1:]:
                names += line.split()
        domains = dict.fromkeys(name.strip(".").lower() for name in names)
        return [name for name in domains if re.fullmatch(r"[\w.-]+", name)][:_MAX_DOMAINS]
