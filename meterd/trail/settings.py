"""The `trail:` section, which both daemons have."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from meterd.config.yamlfile import Section
from meterd.errors import ConfigError
from meterd.trail.ratelimit import DEFAULT_LIMIT
from meterd.trail.rfc5424 import SyslogHeader

if TYPE_CHECKING:
    import ssl

KEY_FILE = "trail_key.hex"

_PORTS = {"udp": 514, "tcp": 514, "tls": 6514}
_FACILITIES = {
    **{name: n for n, name in enumerate(("kern", "user", "mail", "daemon", "auth", "syslog"))},
    "authpriv": 10,
    "audit": 13,
    **{f"local{n}": 16 + n for n in range(8)},
}
_SEVERITIES = {
    name: n
    for n, name in enumerate(
        ("emerg", "alert", "crit", "err", "warning", "notice", "info", "debug")
    )
}
_SD_ID = r"(?=.{1,32}\Z)[!#-<>?A-\\^-~]+@[0-9]+(\.[0-9]+)*"


class Framing(StrEnum):
    """The way that records are separated on a TCP connection (RFC 6587)."""

    OCTET_COUNT = "octet-count"
    LINE_FEED = "line-feed"


@dataclass(frozen=True)
class TlsFiles:
    """The files for TLS to a syslog server. They are read again for every connection."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def context(self) -> "ssl.SSLContext":
        """The server's name and certificate are always checked."""
        from meterd.base.tls import client_context

        context = client_context(self.ca_file, with_system=False)
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError:
                raise ConfigError(
                    "cert_file and key_file must be a certificate and its key, "
                    "in PEM form and without a passphrase"
                ) from None
        return context


@dataclass(frozen=True)
class SyslogSettings:
    """The `trail.syslog:` section. `framing` is None for UDP."""

    host: str
    port: int
    framing: Framing | None = None
    tls: TlsFiles | None = None
    queue: int = 10_000


@dataclass(frozen=True)
class TrailSettings:
    """The `trail:` section. `state` is the file that holds the current sealing key."""

    state: Path
    file: Path | None = None
    max_size: int = 10 << 20
    every: timedelta = timedelta(days=30)
    keep: int = 36
    console: bool = False
    syslog: SyslogSettings | None = None
    flood_limit: int = DEFAULT_LIMIT
    heading: SyslogHeader = field(default_factory=SyslogHeader)


def read_trail_settings(section: Section, *, default_file: str, default_app: str) -> TrailSettings:
    off = section.text("file", "").strip().lower() == "none"
    # The state stays where `init` put it, wherever the file is moved to afterwards.
    home = (section.file.parent / default_file).absolute().parent
    return TrailSettings(
        state=home / "state" / "trail.seal",
        file=None if off else section.path("file", default_file),
        max_size=section.size("max_size", TrailSettings.max_size, deletes=True),
        every=section.duration("every", TrailSettings.every, deletes=True),
        keep=section.integer("keep", TrailSettings.keep, low=1, high=100_000),
        console=section.boolean("console", False),
        syslog=_syslog(section.section("syslog")),
        flood_limit=section.integer("flood_limit", DEFAULT_LIMIT, low=1),
        heading=SyslogHeader(
            app_name=_word(section, "app_name", 48) or default_app,
            process_id=_word(section, "process_id", 128),
            facility=_code(section, "facility", _FACILITIES, SyslogHeader.facility),
            severity=_code(section, "severity", _SEVERITIES, SyslogHeader.severity),
            sd_id=_sd_id(section),
        ),
    )


def _word(section: Section, key: str, max_length: int) -> str | None:
    value = section.text(key)
    if value is not None and not re.fullmatch(f"[!-~]{{1,{max_length}}}", value):
        section.unexpected(key, f"at most {max_length} printable ASCII characters, without spaces")
    return value


def _code(section: Section, key: str, names: dict[str, int], default: int) -> int:
    highest = max(names.values())
    codes = names | {str(code): code for code in range(highest + 1)}
    value = section.text(key, str(default)).strip().lower()
    if value not in codes:
        section.unexpected(key, f"a number from 0 to {highest}, or one of {', '.join(names)}")
    return codes[value]


def _sd_id(section: Section) -> str:
    value = section.text("sd_id", SyslogHeader.sd_id)
    if not re.fullmatch(_SD_ID, value):
        section.unexpected(
            "sd_id",
            f"NAME@ENTERPRISE-NUMBER in 32 characters at most, such as {SyslogHeader.sd_id}",
        )
    return value


def _syslog(section: Section) -> SyslogSettings | None:
    url = section.url("url", _PORTS)
    framing = Framing(section.choice("framing", list(Framing), Framing.OCTET_COUNT))
    queue = section.integer("queue", SyslogSettings.queue, low=1, high=1_000_000)
    files = {
        key: path for key in ("ca_file", "cert_file", "key_file") if (path := section.path(key))
    }
    if url is None:
        if files:
            section.missing("url", "give the server, as in tls://syslog.example.com")
        return None
    parts = urlsplit(url)
    if framing is Framing.LINE_FEED and parts.scheme != "tcp":
        section.fail("framing", "can be line-feed only with tcp://; remove it")
    if files and parts.scheme != "tls":
        section.fail(next(iter(files)), "has no effect without TLS; use tls:// or remove it")
    return SyslogSettings(
        host=parts.hostname or "",
        port=parts.port or _PORTS[parts.scheme],
        framing=None if parts.scheme == "udp" else framing,
        tls=_usable(section, TlsFiles(**files)) if parts.scheme == "tls" else None,
        queue=queue,
    )


def _usable(section: Section, files: TlsFiles) -> TlsFiles:
    if files.key_file and not files.cert_file:
        section.missing("cert_file", "key_file needs the certificate that goes with it")
    for key, tried in (("ca_file", TlsFiles(files.ca_file)), ("cert_file", files)):
        if section.has(key):
            try:
                tried.context()
            except ConfigError as error:
                section.fail(key, f"cannot be used: {error}")
    return files
