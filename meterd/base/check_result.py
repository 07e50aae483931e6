"""The result of one check, which `meterd check` prints as one line."""

from dataclasses import dataclass
from enum import StrEnum


class CheckStatus(StrEnum):
    """The outcome of one check."""

    OK = "ok"
    WARNING = "warning"
    FAILED = "FAILED"


@dataclass(frozen=True)
class CheckResult:
    """One check's outcome. If it is not OK, `detail` says what is wrong and how to fix it."""

    verdict: CheckStatus
    subject: str
    detail: str
