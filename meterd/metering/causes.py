"""Why a count is blind or approximate, in terms that may leave the site.

A source explains its trouble to the administrator in free text, which can name paths, hosts and
clients. The vendor is told only the cause. Causes are stored in coverage records by their values,
so a value is never changed or reused.
"""

from enum import StrEnum


class Cause(StrEnum):
    """The kind of trouble behind a blind or approximate count."""

    OTHER = "other"

    # Blind.
    METER_STARTING = "meter_starting"
    METER_STOPPED = "meter_stopped"
    BROKER_STOPPED = "broker_stopped"
    BROKER_UNREACHABLE = "broker_unreachable"
    NO_PROOF = "no_proof"
    LOG_UNREADABLE = "log_unreadable"
    LOG_GAP = "log_gap"
    LOG_INCOMPLETE = "log_incomplete"
    UNSUPPORTED = "unsupported"
    EVENTS_LOST = "events_lost"
    CLOCK_JUMPED = "clock_jumped"

    # Approximate.
    INTERMITTENT = "intermittent"
    NOT_PROBED = "not_probed"
    POLLED = "polled"
    OLDER_SESSIONS = "older_sessions"
    REQUESTS_UNSEEN = "requests_unseen"
    PRESTARTED_COUNTED = "prestarted_counted"
    LOSS_UNDETECTABLE = "loss_undetectable"
