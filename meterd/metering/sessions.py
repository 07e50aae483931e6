"""Who is connected, and who of them counts."""

from collections.abc import Iterable

from meterd.metering.events import Cleared, Connected, Disconnected, Event, Requested, Unnamed


class Sessions:
    """The connected sessions. Each is active, and counts, or is prestarted, and does not."""

    def __init__(
        self, *, active: Iterable[str] = (), prestarted: Iterable[str] = (), unnamed: int = 0
    ) -> None:
        # One dict takes far less memory than two sets.
        self._is_active = dict.fromkeys(prestarted, False) | dict.fromkeys(active, True)
        self._named_active = sum(self._is_active.values())
        self.unnamed = unnamed

    @property
    def active(self) -> int:
        return self._named_active + self.unnamed

    @property
    def prestarted(self) -> int:
        return len(self._is_active) - self._named_active

    def names(self, *, active: bool) -> list[str]:
        return [name for name, state in self._is_active.items() if state is active]

    def apply(self, event: Event) -> None:
        if type(event) is Requested:
            if self._is_active.get(event.session) is False:
                self._is_active[event.session] = True
                self._named_active += 1
        elif type(event) is Connected:
            self._named_active += event.active - self._is_active.get(event.session, False)
            self._is_active[event.session] = event.active
        elif type(event) is Disconnected:
            self._named_active -= self._is_active.pop(event.session, False)
        elif type(event) is Unnamed:
            self.unnamed = max(0, event.count)
        elif type(event) is Cleared:
            self._is_active = {}
            self._named_active = self.unnamed = 0
