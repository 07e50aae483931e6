"""Works out whether a connect resumes a stored session, where no CONNACK says so.

The CONNACK is logged only as a debug line, and that of MQTT 3.1 has no flag for it. What the log
has shown before must do instead. It can show that a session is stored, but never that none is, so a
resume may be missed but is not made up.
"""

from collections.abc import Mapping
from typing import Any

from meterd.sources.mosquitto.parser.patterns import Connect

_MAX_IDS = 100_000
# MQTT 5 has a setting of its own for how long a session is kept, which the log does not show.
_STORING_PROTOCOLS = ("1", "2", "3", "4")


class StoredSessions:
    """The ids for which the broker is known to keep a session."""

    def __init__(self) -> None:
        self.released: str | None = None
        """The line before showed the broker letting go of this offline client's session."""
        self.is_saved = False
        """This run of the broker has saved its sessions, so the next one will have them."""
        self._ids: dict[str, None] = {}

    def state(self) -> dict[str, Any]:
        return {"ids": list(self._ids), "released": self.released, "saved": self.is_saved}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._ids = dict.fromkeys(state["ids"])
        self.released, self.is_saved = state["released"], state["saved"]

    def connected(self, name: str, connect: Connect) -> bool:
        """Whether this connect is known to resume a session."""
        was_stored = name in self._ids or name == self.released
        self.released = None
        if connect.persistent and connect.protocol in _STORING_PROTOCOLS:
            if len(self._ids) < _MAX_IDS:
                self._ids[name] = None
        else:
            self.expired(name)
        return was_stored and connect.persistent

    def expired(self, name: str) -> None:
        self._ids.pop(name, None)

    def restarted(self, *, cleanly: bool) -> None:
        if not (cleanly and self.is_saved):
            self._ids = {}
        self.released, self.is_saved = None, False
