"""Why the ledger turns something down. Each message is meant for whoever sent it."""

from meterd.errors import MeterdError


class LedgerError(MeterdError):
    """A request that the ledger refuses. Nothing was stored."""


class InvalidInput(LedgerError):
    """A value or a query that is malformed, or that asks for too much."""


class TooLarge(LedgerError):
    """An entry or a batch that is over its size limit."""


class RecordNotFound(LedgerError):
    """An id that the GDPR register does not have."""


class KeyInUse(LedgerError):
    """A correlation key that belongs to another record of the GDPR register."""
