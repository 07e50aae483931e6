"""The `source:` section for `type: mosquitto-log`."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from meterd.base.check_result import CheckResult
from meterd.base.clock import Clock
from meterd.config.yamlfile import Section
from meterd.sources.base import Resume, Source
from meterd.sources.mosquitto.stamps import strptime_format

if TYPE_CHECKING:
    from meterd.sources.mqtt.connection import Broker

_GRACE = timedelta(seconds=10)


@dataclass(frozen=True)
class MosquittoLogSettings:
    path: Path
    broker: "Broker | None" = None
    timestamp_format: str | None = None
    grace: timedelta = _GRACE

    def open(self, clock: Clock, resume: Resume | None) -> Source:
        from meterd.sources.mosquitto.source import MosquittoLog

        return MosquittoLog(self, clock, resume)

    async def check(self) -> list[CheckResult]:
        from meterd.sources.mosquitto.check import check_log

        return await check_log(self)


def read_settings(section: Section) -> MosquittoLogSettings:
    path = section.path("path") or section.missing("path", "name the broker's log file")
    timestamp_format = section.text("timestamp_format")
    if timestamp_format and not strptime_format(timestamp_format):
        section.unexpected(
            "timestamp_format", 'strftime codes for the date and the second, as in "%d.%m.%Y %T"'
        )
    broker = None
    if section.has("broker"):
        from meterd.sources.mqtt.connection import read_broker

        broker = read_broker(section, "broker")
    return MosquittoLogSettings(path, broker, timestamp_format, section.duration("grace", _GRACE))
