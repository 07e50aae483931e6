"""Decides how far time may advance once the log has been read to its end.

Time is billed up to the broker's last line, and no further. What comes after that line is one of:

    waiting     nothing is known yet, so nothing is billed or signed. A later line decides
    empty       the log says that the broker stopped, and nothing listens in its place
    blind       the broker died, or its log cannot show the sessions
    assumed     there is no way to prove the log current, so it is believed, as an approximate count

Waiting costs nothing, because events take their times from the log. So a doubt waits unless it is
certain that the log will never settle it.
"""

import math

from meterd.base.clock import Clock, iso
from meterd.metering.causes import Cause
from meterd.sources.mosquitto.diagnostics import AccuracyWarning
from meterd.sources.mosquitto.logfile import LogFile
from meterd.sources.mosquitto.parser.lifecycle import CONNECTS_HIDDEN, DIED, LINES_TO_ADD
from meterd.sources.mosquitto.watch import BrokerWatch

# The kernel may show a broker's start or stop a moment before its log does.
_GRACE_SECONDS = 1.5
# Longer than probes alone take to fill the buffer of a broker that writes to its standard output.
_MAX_WAIT_SECONDS = 6 * 3600
_MAX_STRANGE_LINES = 20

_BUFFERED = 'with "log_dest stdout" the broker buffers its log, so use "log_dest file" or "stderr"'
NOT_UNDERSTOOD = (
    "the log holds lines that meterd does not understand; "
    "check that source.path is the log of Mosquitto 2.0 or later"
)
NOTHING_LOGGED = (
    f"the log has no line from the broker; check source.path; {_BUFFERED}; else {LINES_TO_ADD}"
)
SILENT_RUN = (
    f"something listens on the broker's port, but the log shows no start; {LINES_TO_ADD}; "
    f"{_BUFFERED}"
)
NOT_ARRIVING = (
    "the broker may be frozen, the disk of its log may be full, or source.path may be wrong; "
    f"{_BUFFERED}; else {LINES_TO_ADD}"
)


class Verdict:
    """The judgement of the time after the log's last line."""

    def __init__(self, log: LogFile, watch: BrokerWatch, clock: Clock) -> None:
        self.problem: str | None = None
        """Why the wait is longer than it should be."""
        self.warning: AccuracyWarning | None = None
        """Why the log is believed without proof."""
        self._log, self._watch, self._clock = log, watch, clock
        self._contradicted_since: float | None = None
        self._waiting_since: float | None = None

    def settle(self, until: float) -> float:
        """Returns the time that is settled, which is at most `until`. 0 means the last line's."""
        self.problem = self.warning = None
        settled = self._judge(until)
        if not self.problem:
            self._waiting_since = None
            return settled
        self._waiting_since = self._waiting_since or self._clock.monotonic()
        if self._clock.monotonic() - self._waiting_since < _MAX_WAIT_SECONDS:
            return settled
        self._log.reader.lifecycle.go_blind(0, self.problem, Cause.NO_PROOF)
        return until - _MAX_WAIT_SECONDS

    def _judge(self, until: float) -> float:
        reader, watch = self._log.reader, self._watch
        broker, lifecycle = reader.broker, reader.lifecycle
        if not broker.is_supported or broker.connects is False:
            lifecycle.end_blind(0)  # It stays blind, for the reason that applies.
            return until
        if not broker.alive_at and not lifecycle.starting:
            if reader.strange_lines:
                lifecycle.go_blind(0, NOT_UNDERSTOOD, Cause.UNSUPPORTED)
                return until
            self.problem = NOTHING_LOGGED
            return 0
        if watch.is_listening is watch.has_ended:
            return self._judge_contradiction()
        self._contradicted_since = None
        if not watch.seen_at:
            return 0
        if watch.has_ended and watch.is_listening is False:
            if watch.gone_after is None:
                lifecycle.end_blind(0)
            return min(until, math.floor(watch.seen_at))
        if watch.gone_after is not None:
            return until
        has_heartbeat = broker.running and broker.heartbeat_due and broker.connects
        if watch.obstacle and not has_heartbeat:
            self.warning = watch.obstacle
            return self._assume(until)
        self._note_overdue()
        return 0

    def _judge_contradiction(self) -> float:
        """The log says that the broker runs and it does not listen, or the other way round."""
        watch, lifecycle = self._watch, self._log.reader.lifecycle
        if self._contradicted_since is None:
            self._contradicted_since = self._clock.monotonic()
        if self._clock.monotonic() - self._contradicted_since < _GRACE_SECONDS:
            return 0
        if not watch.has_ended:
            if watch.listener or self._log.reader.proofs.is_trusted:
                lifecycle.lose_track(DIED, Cause.BROKER_STOPPED)
            else:  # It may yet turn out to run where meterd cannot see it.
                lifecycle.go_blind(0, DIED, Cause.BROKER_STOPPED)
            watch.give_up_for_dead()
            self._contradicted_since = None
        elif self._log.is_set_to_hide_connects():
            lifecycle.go_blind(0, CONNECTS_HIDDEN, Cause.LOG_INCOMPLETE)
            return math.floor(watch.seen_at) - 1
        else:
            lifecycle.go_blind(0, SILENT_RUN, Cause.NO_PROOF)
            self.problem = SILENT_RUN
        return 0

    def _assume(self, until: float) -> float:
        reader = self._log.reader
        lifecycle = reader.lifecycle
        if reader.strange_lines >= _MAX_STRANGE_LINES:
            if lifecycle.blind != NOT_UNDERSTOOD:
                lifecycle.lose_track(NOT_UNDERSTOOD, Cause.UNSUPPORTED)
        elif lifecycle.starting and reader.broker.running is not False:
            lifecycle.go_blind(reader.broker.alive_at, DIED, Cause.BROKER_STOPPED)
        elif lifecycle.cause is Cause.LOG_UNREADABLE:
            lifecycle.end_blind(until)
        return until

    def _note_overdue(self) -> None:
        broker, proofs = self._log.reader.broker, self._log.reader.proofs
        limit = self._clock.now() - proofs.patience - 1
        if proofs.pending and proofs.pending[0].connected < limit:
            missing = "meterd's probe"
        elif 0 < broker.heartbeat_due < limit - 1:
            missing = "the plugin's heartbeat"
        else:
            return
        self.problem = (
            f"{missing} has not reached the log, so the time since {iso(broker.alive_at)} "
            f"waits to be billed; {NOT_ARRIVING}"
        )
