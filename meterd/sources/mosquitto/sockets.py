"""The TCP sockets that have not sent CONNECT. A client that connects without one is a websocket.

When such a socket closes, 2.0 does not say which, and it says the same of a websocket. So once as
many have closed as were open, they are no longer counted, but one of them may yet connect.
"""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

_MOST = 50_000
# Longer than the 90 s for which Mosquitto keeps a socket that says nothing.
_LONGEST_LIFE = 120


class Sockets:
    def __init__(self) -> None:
        self._open: dict[str, None] = {}
        self._closed = 0
        self._written_off: OrderedDict[str, float] = OrderedDict()

    def state(self) -> dict[str, Any]:
        return {
            "open": list(self._open),
            "closed": self._closed,
            "written_off": list(self._written_off.items()),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._open, self._closed = dict.fromkeys(state["open"]), state["closed"]
        self._written_off = OrderedDict(state["written_off"])

    def __len__(self) -> int:
        return len(self._open) - self._closed

    def __contains__(self, address: str) -> bool:
        return address in self._open

    def add(self, address: str) -> None:
        if len(self._open) >= _MOST:
            self._open = dict.fromkeys(list(self._open)[_MOST // 2 :])
            self._closed = max(0, self._closed - _MOST // 2)
        self._open[address] = None

    def remove(self, at: float, address: str) -> bool:
        """Whether there was a socket with this address."""
        if address not in self._open:
            return self._written_off.pop(address, 0) > at
        del self._open[address]
        if self._closed:
            self._write_off(at)
        return True

    def remove_any(self, at: float) -> None:
        self._closed += 1
        self._write_off(at)

    def _write_off(self, at: float) -> None:
        if self._closed < len(self._open):
            return
        gone = self._written_off
        for address in self._open:
            gone[address] = at + _LONGEST_LIFE
            gone.move_to_end(address)
        self._open, self._closed = {}, 0
        while gone and (len(gone) > _MOST or next(iter(gone.values())) <= at):
            gone.popitem(last=False)
