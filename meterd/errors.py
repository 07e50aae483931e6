"""Every error that meterd raises on purpose. Each message is one line, fit to show to a user."""


class MeterdError(Exception):
    """The work was tried, and the answer is no."""

    exit_code = 1


class ConfigError(MeterdError):
    """A setting, an argument or the installation is wrong. Names the place and the mend."""

    exit_code = 2


class FormatError(MeterdError):
    """Bytes from outside are not what they claim to be."""


class StorageError(MeterdError):
    """A file or the database could not be read or written."""


class UploadError(MeterdError):
    """An exchange with the receiver failed. It is always safe to try again."""

    def __init__(
        self, message: str, *, status: int | None = None, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after
