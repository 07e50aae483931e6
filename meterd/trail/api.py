"""What the rest of meterd calls to put events on the trail."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

from meterd.base.clock import Clock
from meterd.errors import MeterdError
from meterd.trail.events import Context, Event, Kind, Point, as_text
from meterd.trail.ratelimit import DEFAULT_LIMIT, RateLimiter

# Work put off for a moment, on a thread that exists only until then.


class Timer:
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


class Sink:
    """Where events go. Any thread may call it; no method raises, or waits for a network."""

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
        """What is wrong with it now, and the mend."""
        return None


class Trail:
    """With no sinks, it records nothing. A flood of refusals reaches them only as a summary."""

    def __init__(
        self,
        sinks: Sequence[Sink] = (),
        clock: Clock | None = None,
        *,
        flood_limit: int = DEFAULT_LIMIT,
    ) -> None:
        self.sinks = list(sinks)
        self._clock = clock or Clock()
        self._gate = RateLimiter(flood_limit, self._clock)
        self._gate_lock = threading.Lock()
        self._summary = Timer(self._summarise)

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
        """One record alone, for what happened rather than was done. None is left out."""
        event = Event(self._clock.now(), kind, point, context or Context(), as_text(parameters))
        with self._gate_lock:
            events = self._gate.admit(event)
            wait = self._gate.summary_due_in()
            if wait is not None and wait > 0:
                self._summary.after(wait)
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
        with self._gate_lock:
            self._summary.cancel()
            events = self._gate.summaries()
        self._write(events)

    def _write(self, events: Sequence[Event]) -> None:
        for event in events:
            for sink in self.sinks:
                sink.write(event)
