"""The `source:` section for `type: mosquitto-log`."""

from dataclasses import dataclass
from pathlib import Path

from meterd.clock import Clock
from meterd.finding import Finding
from meterd.sources.base import Resume, Source
from meterd.yamlfile import Section


@dataclass(frozen=True)
class MosquittoLogSettings:
    path: Path

    def open(self, clock: Clock, resume: Resume | None) -> Source:
        from meterd.sources.mosquitto.source import MosquittoLog

        return MosquittoLog(self.path, clock, resume)

    async def check(self) -> list[Finding]:
        from meterd.finding import Verdict

        try:
            self.path.open("rb").close()
        except OSError as error:
            return [Finding(Verdict.FAILED, "broker log", f"{self.path}: {error.strerror}")]
        return [Finding(Verdict.OK, "broker log", f"{self.path} can be read")]


def read_settings(section: Section) -> MosquittoLogSettings:
    return MosquittoLogSettings(
        path=section.path("path") or section.missing("path", "name the broker's log file")
    )
