"""What the protocol needs of the network: one POST, and its reply."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

MAX_REPLY_BYTES = 8 << 20


@dataclass(frozen=True)
class Reply:
    """An HTTP response. Header names are in lower case. `route` names the route, for a log."""

    status: int
    headers: Mapping[str, str]
    body: bytes
    route: str = "direct"


class Transport(Protocol):
    """Something that can make an HTTP POST."""

    async def post(self, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        """Returns the answer, whatever its status, or raises UploadError if none came in time."""
