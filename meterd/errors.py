"""Every error that meterd raises on purpose. Each message is one line, fit to show to a user."""


class MeterdError(Exception):
    """The base of meterd's errors. On its own, it means that a check or a task failed."""

    exit_code = 1


class ConfigError(MeterdError):
    """An error in a setting, an argument or the installation. It names the place and the fix."""

    exit_code = 2


class FormatError(MeterdError):
    """An error in data from outside, which does not have the expected format or signature."""


class StorageError(MeterdError):
    """A failure to read or write a file or the database."""


class UploadError(MeterdError):
    """A failed exchange with the receiver. It is always safe to try again."""

    def __init__(
        self, message: str, *, status: int | None = None, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after
