"""Work put off for a moment, on a thread that exists only until then."""

import contextlib
import threading
from collections.abc import Callable


class Later:
    def __init__(self, work: Callable[[], None]) -> None:
        self._work = work
        self._timer: threading.Timer | None = None

    def after(self, seconds: float) -> None:
        """Does nothing if the work is already waiting."""
        if self._timer is None:
            timer = threading.Timer(seconds, self._run)
            timer.daemon, self._timer = True, timer
            with contextlib.suppress(RuntimeError):  # No thread is to be had.
                return timer.start()
            self._timer = None

    def cancel(self) -> None:
        timer, self._timer = self._timer, None
        if timer:
            timer.cancel()

    def _run(self) -> None:
        self._timer = None
        self._work()
