"""What the rest of meterd calls to put events on the trail.

An action makes two records with one request id: one for its input, and one for its output or its
exception. The rate limit is applied here, before any sink, so that all sinks get the same events.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

from meterd.base.clock import Clock
from meterd.errors import MeterdError
from meterd.trail.events import Context, Event, Kind, Point, as_text
from meterd.trail.ratelimit import DEFAULT_LIMIT, RateLimiter


class Sink:
    """A destination for events. Any thread may call it. No method raises or waits for a network."""

    def write(self, event: Event) -> None:
        raise NotImplementedError

    def anchor(self) -> str | None:
        """Where a sealed file stands, as at most 256 printable ASCII characters."""
        return None

    def cut(self) -> None:
        """Ends the current chain, if it has one, and begins the next."""

    def close(self) -> None:
        pass

    def dropped(self) -> int:
        """How many records it has had to leave out."""
        return 0

    def problem(self) -> str | None:
        """What is wrong with it now, and how to fix it."""
        return None


class Trail:
    """Records events in each of its sinks. With no sinks, it records nothing.

    Refusals beyond the rate limit reach the sinks only as a summary.
    """

    def __init__(
        self,
        sinks: Sequence[Sink] = (),
        clock: Clock | None = None,
        *,
        flood_limit: int = DEFAULT_LIMIT,
    ) -> None:
        self.sinks = list(sinks)
        self._clock = clock or Clock()
        self._limiter = RateLimiter(flood_limit, self._clock)
        self._limiter_lock = threading.Lock()
        self._summary_timer = Timer(self._summarise)

    @contextlib.contextmanager
    def action(
        self, kind: Kind, context: Context | None = None, /, **inputs: object
    ) -> Iterator[dict[str, object]]:
        """Records the input, then the exception or whatever was put into the dict it yields."""
        context = context or Context()
        outputs: dict[str, object] = {}
        self.record(kind, Point.INPUT, context, **inputs)
        try:
            yield outputs
        except BaseException as error:
            # Only our own messages are known to hold no secret.
            cause = str(error) if isinstance(error, MeterdError) else type(error).__name__
            self.record(kind, Point.EXCEPTION, context, error=cause)
            raise
        self.record(kind, Point.OUTPUT, context, **outputs)

    def record(
        self, kind: Kind, point: Point, context: Context | None = None, /, **parameters: object
    ) -> None:
        """Records something that happened, in one record. A parameter that is None is left out."""
        event = Event(self._clock.now(), kind, point, context or Context(), as_text(parameters))
        with self._limiter_lock:
            events = self._limiter.admit(event)
            wait = self._limiter.summary_due_in()
            if wait is not None and wait > 0:
                self._summary_timer.after(wait)
        if wait is not None and wait <= 0:
            self._summarise()
        self._write(events)

    def anchor(self) -> str | None:
        return next(filter(None, (sink.anchor() for sink in self.sinks)), None)

    def dropped(self) -> int:
        return sum(sink.dropped() for sink in self.sinks)

    def problems(self) -> list[str]:
        return list(filter(None, (sink.problem() for sink in self.sinks)))

    def cut(self) -> None:
        for sink in self.sinks:
            sink.cut()

    def close(self) -> None:
        self._summarise()
        for sink in self.sinks:
            sink.close()

    def _summarise(self) -> None:
        with self._limiter_lock:
            self._summary_timer.cancel()
            events = self._limiter.summaries()
        self._write(events)

    def _write(self, events: Sequence[Event]) -> None:
        for event in events:
            for sink in self.sinks:
                sink.write(event)


class Timer:
    """Calls a function after a delay, on a thread that exists only until then."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work = work
        self._timer: threading.Timer | None = None

    def after(self, seconds: float) -> None:
        """Does nothing if the work is already waiting."""
        if self._timer is None:
            timer = threading.Timer(seconds, self._run)
            timer.daemon, self._timer = True, timer
            with contextlib.suppress(RuntimeError):  # The system cannot start a thread.
                return timer.start()
            self._timer = None

    def cancel(self) -> None:
        timer, self._timer = self._timer, None
        if timer:
            timer.cancel()

    def _run(self) -> None:
        self._timer = None
        self._work()
