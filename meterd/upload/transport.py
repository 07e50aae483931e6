"""What the protocol needs of the network: one POST, and its reply."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

MAX_REPLY_BYTES = 8 << 20


@dataclass(frozen=True)
class Reply:
    """Header names are in lower case. `route` says how it came, fit for a log."""

    status: int
    headers: Mapping[str, str]
    body: bytes
    route: str = "direct"


class Transport(Protocol):
    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        """Returns the answer, whatever its status, or raises UploadError if none came in time."""
