"""The error with which the receiver refuses a request."""

from meterd.errors import MeterdError


class RequestError(MeterdError):
    """A request that is refused. The caller gets the message, with the HTTP `status`."""

    def __init__(self, status: int, message: str, *, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after
