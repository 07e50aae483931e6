"""The result of one check, which `meterd check` prints as one line."""

from collections.abc import Iterable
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


def findings(results: Iterable[CheckResult], verdict: CheckStatus) -> list[str]:
    """The results with that verdict, each as one line."""
    return [f"{r.subject}: {r.detail}" for r in results if r.verdict is verdict]
