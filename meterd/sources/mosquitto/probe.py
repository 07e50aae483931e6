"""Makes one probe: a TCP connection to the broker on which nothing is sent.

It needs no login and no TLS, and never becomes a session, but the broker logs it.
"""

import asyncio
import contextlib
import socket
from dataclasses import dataclass
from typing import cast

from meterd.base.clock import Clock
from meterd.config.yamlfile import ascii_host
from meterd.sources.mosquitto.parser.proofs import Probe

_CONNECT_SECONDS = 1
_GIVE_UP_SECONDS = 3
# On a TLS listener, Mosquitto 2.0 leaves out the port of a connection that has closed already.
_HOLD_SECONDS = 0.1


@dataclass(frozen=True)
class Attempt:
    """The outcome of a probe. `probe` is None unless the broker may be expected to log it."""

    at: float
    probe: Probe | None
    failure: str = ""
    was_closed: bool = False
    """The other side closed it at once, as a port mapping does when nothing is behind it."""


async def make_probe(address: tuple[str, int], clock: Clock) -> Attempt:
    began = clock.now()
    try:
        # In a thread, so that looking up a host name cannot hold up the metering.
        async with asyncio.timeout(_GIVE_UP_SECONDS):
            return await asyncio.to_thread(_connect, address, clock)
    except TimeoutError:
        # A frozen broker's queue of connections fills up, and the kernel then ignores the rest.
        return Attempt(began, Probe(began, began, 0), "no answer in time")
    except (OSError, UnicodeError) as error:
        return Attempt(began, None, str(getattr(error, "strerror", None) or error).lower())


def _connect(address: tuple[str, int], clock: Clock) -> Attempt:
    began = clock.now()
    # `socket` also takes the host as bytes, though its type annotations do not say so.
    target = cast(str, ascii_host(address[0])), address[1]
    # Binding first makes the kernel draw the port at random, which the fingerprints rely on.
    with socket.create_connection(target, _CONNECT_SECONDS, ("", 0)) as connection:
        probe = Probe(began, clock.now(), connection.getsockname()[1])
        connection.settimeout(_HOLD_SECONDS)
        with contextlib.suppress(TimeoutError):
            with contextlib.suppress(ConnectionError):
                connection.recv(1)
            return Attempt(began, probe, was_closed=True)
    return Attempt(began, probe)
