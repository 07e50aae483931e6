"""One line of `meterd check`."""

from dataclasses import dataclass
from enum import StrEnum


class CheckStatus(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "FAILED"


@dataclass(frozen=True)
class CheckResult:
    """Unless all is well, `detail` says what is wrong and then how to mend it."""

    verdict: CheckStatus
    subject: str
    detail: str
