"""The sidecar's configuration: edition.xml and meterd.yaml, read together."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path

from meterd.base.clock import duration_doubt, format_duration
from meterd.config.logging import LogSettings, read_log_settings
from meterd.config.yamlfile import Section, read_yaml
from meterd.errors import ConfigError
from meterd.formats.coverage import is_site_name
from meterd.formats.keys import Crypto
from meterd.sidecar.edition import Edition, read_edition
from meterd.sources.base import SourceSettings
from meterd.sources.registry import read_source
from meterd.trail.settings import TrailSettings, read_trail_settings
from meterd.upload.routes.settings import RouteSettings

EDITION_FILE = "edition.xml"
SETTINGS_FILE = "meterd.yaml"

_LEAST_USEFUL_RETENTION = timedelta(days=62)


@dataclass(frozen=True)
class UploadSettings:
    """The `upload` section of meterd.yaml."""

    url: str | None
    receiver_key: Path
    every: timedelta
    timeout: timedelta
    ca_file: Path | None
    daily_check: bool = True


@dataclass(frozen=True)
class Settings:
    """All the settings of a site. `slot` is in seconds.

    The names of the fields feed the stored digests of the settings, so they must not change.
    """

    conf: Path
    edition: Edition
    source_type: str
    source: SourceSettings
    slot: int
    crypto: Crypto
    upload: UploadSettings
    retention: timedelta | None
    monitoring: tuple[str, int] | None
    logging: LogSettings
    trail: TrailSettings
    site_name: str | None = field(default=None, metadata={"key": "site"})
    warnings: tuple[str, ...] = field(default=(), compare=False)

    @property
    def routes(self) -> RouteSettings:
        return replace(
            self.edition.routes, ca_file=self.upload.ca_file, timeout=self.upload.timeout
        )


def read_settings(conf: Path, *, need_secrets: bool = True) -> Settings:
    """Only the source uses the secrets in meterd.yaml, and a shell may not have them."""
    if not conf.is_dir():
        raise ConfigError(
            f"{conf}: no such folder; name the configuration folder with --conf, "
            "or make one with: meterd init"
        )
    edition, unread = read_edition(conf / EDITION_FILE), list[str]()
    top = read_yaml(conf / SETTINGS_FILE, None if need_secrets else unread)
    settings = settings_from(conf, edition, top)
    return replace(settings, warnings=(*settings.warnings, *unread))


def settings_from(conf: Path, edition: Edition, top: Section) -> Settings:
    if not top.has("source"):
        top.missing("source", "say where sessions are seen, with its `type` and settings")
    source_type, source = read_source(top.section("source"))
    upload = top.section("upload")
    settings = Settings(
        conf=conf.absolute(),
        edition=edition,
        source_type=source_type,
        source=source,
        slot=_slot(top),
        crypto=Crypto(top.choice("crypto", list(Crypto), Crypto.CLASSIC)),
        upload=UploadSettings(
            url=upload.url("url"),
            receiver_key=upload.path("receiver_key", "receiver_public_key.txt"),
            every=upload.duration("every", timedelta(days=7)),
            timeout=upload.duration("timeout", RouteSettings.timeout),
            ca_file=upload.path("ca_file"),
            daily_check=upload.boolean("daily_check", True),
        ),
        retention=top.duration("retention", deletes=True),
        monitoring=top.section("monitoring").address("listen"),
        logging=read_log_settings(top.section("logging"), str(edition.audit_folder / "meterd.log")),
        trail=read_trail_settings(
            top.section("trail"),
            default_file=str(edition.audit_folder / "trail.log"),
            default_app="meterd",
        ),
        site_name=_site_name(top),
    )
    top.finish()
    return replace(settings, warnings=(*edition.warnings, *_doubts(settings, upload)))


def _doubts(settings: Settings, upload: Section) -> Iterator[str]:
    """Values that are valid, but were probably meant otherwise."""
    every = upload.text("every", "")
    if doubt := duration_doubt(every):
        read_as = format_duration(settings.upload.every.total_seconds())
        yield f'{upload.file}: upload.every is "{every}", which is read as {read_as}: {doubt}'
    if settings.retention and settings.retention < _LEAST_USEFUL_RETENTION:
        read_as = format_duration(settings.retention.total_seconds())
        yield (
            f"{upload.file}: retention is only {read_as} (m means minutes), so lines are deleted "
            "before you can check the month's statement against them; "
            f"set at least {_LEAST_USEFUL_RETENTION.days}d"
        )


def _site_name(top: Section) -> str | None:
    if (name := top.text("site")) is not None and not is_site_name(name):
        top.unexpected("site", "up to 64 letters, digits, dots, hyphens and underscores")
    return name


def _slot(top: Section) -> int:
    seconds = top.duration("slot", timedelta(minutes=10)).total_seconds()
    if not seconds.is_integer() or 3600 % seconds:
        top.unexpected("slot", "whole seconds that divide an hour, such as 10m or 5s")
    return int(seconds)
