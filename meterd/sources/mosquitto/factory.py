"""Reads the `source:` section for `type: mosquitto-log`, and opens or checks that source.

Many commands read the settings without running the source, so the rest of the package is imported
only when it is needed.
"""

import contextlib
from dataclasses import dataclass

from meterd.base.check_result import CheckResult
from meterd.base.clock import Clock
from meterd.config.yamlfile import BOOLEANS, Section, parse_address
from meterd.sources.base import Resume, Source
from meterd.sources.mosquitto.parser.timestamps import strptime_format
from meterd.sources.mosquitto.settings import DEFAULT_GRACE, LogSettings


@dataclass(frozen=True)
class MosquittoLogSettings(LogSettings):
    """The `SourceSettings` of this source: `LogSettings` that can be opened and checked."""

    def open(self, clock: Clock, resume: Resume | None) -> Source:
        from meterd.sources.mosquitto.source import MosquittoLogSource

        return MosquittoLogSource(self, clock, resume)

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
        from meterd.sources.mqtt_client import read_broker

        broker = read_broker(section, "broker")
    grace = section.duration("grace", DEFAULT_GRACE)
    return MosquittoLogSettings(path, broker, timestamp_format, grace, *_read_probe(section))


def _read_probe(section: Section) -> tuple[bool, tuple[str, int] | None]:
    text = section.text("probe", "on").strip()
    if not text.isdecimal() and text.lower() in BOOLEANS:
        return BOOLEANS[text.lower()], None
    with contextlib.suppress(ValueError):
        host, port = parse_address(text)
        if port and "/" not in host:
            return True, (host, port)
    section.unexpected("probe", "HOST:PORT, such as 127.0.0.1:1883, or off")
