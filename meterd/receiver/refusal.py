"""A request that the receiver turns down."""

from meterd.errors import MeterdError


class Refusal(MeterdError):
    """The message goes to the caller, with the HTTP `status`."""

    def __init__(self, status: int, message: str, *, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after
