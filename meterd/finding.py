"""One line of `meterd check`."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "FAILED"


@dataclass(frozen=True)
class Finding:
    """Unless all is well, `detail` says what is wrong and then how to mend it."""

    verdict: Verdict
    subject: str
    detail: str
