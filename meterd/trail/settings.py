"""The `trail:` section, which both daemons have."""

from dataclasses import dataclass
from pathlib import Path

from meterd.yamlfile import Section

KEY_FILE = "trail_key.hex"


@dataclass(frozen=True)
class TrailSettings:
    file: Path | None = None


def read_trail_settings(section: Section, *, default_file: str, default_app: str) -> TrailSettings:
    off = section.text("file", "").lower() == "none"
    return TrailSettings(file=None if off else section.path("file", default_file))
