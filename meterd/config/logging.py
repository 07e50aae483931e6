"""The application log of both daemons: a rotating file, and stderr."""

import contextlib
import logging
import logging.handlers
import os
import sys
from dataclasses import dataclass
from io import TextIOWrapper
from pathlib import Path

from meterd.base.atomic_io import GROUP_READABLE, make_folder, open_owned
from meterd.config.yamlfile import Section

EXTERNAL = "meterd.external"
_ALIASES = {"LightstreamerLogger.external": EXTERNAL, "root": "meterd"}
_LEVELS = ("TRACE", "DEBUG", "INFO", "WARN", "WARNING", "ERROR", "CRITICAL", "FATAL")
# `meterd.external` shows keys, so it is never switched on by way of its parent.
_DEFAULT_LEVELS = {"meterd": "INFO", EXTERNAL: "INFO"}
_FORMAT = logging.Formatter(
    "%(asctime)s %(levelname)s %(name)s: %(message)s", "%Y-%m-%dT%H:%M:%S%z"
)


@dataclass(frozen=True)
class LogSettings:
    """The `logging:` section of a daemon's settings."""

    file: Path | None = None
    max_size: int = 10 << 20
    keep: int = 5
    levels: tuple[tuple[str, str], ...] = ()


def read_log_settings(section: Section, default_file: str) -> LogSettings:
    given = section.section("levels")
    levels = [
        (_ALIASES.get(name, name), given.choice(name, _LEVELS, "INFO").replace("TRACE", "DEBUG"))
        for name in given.names()
    ]
    off = section.text("file", "").lower() == "none"
    return LogSettings(
        file=None if off else section.path("file", default_file),
        max_size=section.size("max_size", LogSettings.max_size, deletes=True),
        keep=section.integer("keep", LogSettings.keep, low=1, high=1000),
        levels=tuple(sorted(levels, key=lambda pair: pair[1] == "DEBUG")),
    )


class _FileHandler(logging.handlers.RotatingFileHandler):
    """A handler that opens the log file anew for each record.

    So the file may be moved at any time, and logging resumes after the disk was full.
    """

    problem: str | None = None
    """Why the last record could not be written."""

    def _open(self) -> TextIOWrapper:
        path = Path(self.baseFilename)
        make_folder(path.parent)
        descriptor = open_owned(path, os.O_WRONLY | os.O_APPEND, GROUP_READABLE)
        return os.fdopen(descriptor, "a", encoding="utf-8", errors="backslashreplace")

    def emit(self, record: logging.LogRecord) -> None:
        before, self.problem = self.problem, None
        super().emit(record)
        stream, self.stream = self.stream, None
        with contextlib.suppress(OSError):
            if stream:
                stream.close()
        with contextlib.suppress(OSError):
            if self.problem and self.problem != before:
                print(f"meterd: {self.problem}", file=sys.stderr)

    def handleError(self, record: logging.LogRecord) -> None:
        error = sys.exception()
        fix = "; give it to the user that meterd runs as" * isinstance(error, PermissionError)
        cause = getattr(error, "strerror", None) or error
        self.problem = f"cannot write {self.baseFilename}: {cause}{fix}"


class _StderrHandler(logging.StreamHandler):  # type: ignore[type-arg]
    """A handler for stderr that ignores write errors."""

    def handleError(self, record: logging.LogRecord) -> None:
        pass  # There is nowhere left to say so.


_installed: list[logging.Handler] = []
_loggers_with_level: set[str] = set()


def start_logging(settings: LogSettings, *, daemon: bool = True) -> None:
    """May be called again with new settings.

    A command run beside the daemon adds to the same file, but leaves rotating it to the daemon.
    """
    root = logging.getLogger()
    while _installed:
        root.removeHandler(_installed.pop())
    stderr = _StderrHandler(sys.stderr)
    _installed.append(stderr)
    if settings.file:
        size = settings.max_size if daemon else 0
        _installed.append(
            _FileHandler(settings.file, maxBytes=size, backupCount=settings.keep, delay=True)
        )
        if _stderr_is_the_journal():
            # The journal may be forwarded to syslog, where the upload key must never go.
            stderr.addFilter(lambda record: record.name != EXTERNAL)
    for handler in _installed:
        handler.setFormatter(_FORMAT)
        root.addHandler(handler)
    while _loggers_with_level:
        logging.getLogger(_loggers_with_level.pop()).setLevel(logging.NOTSET)
    for name, level in (_DEFAULT_LEVELS | dict(settings.levels)).items():
        logging.getLogger(name).setLevel(level)
        _loggers_with_level.add(name)


def log_problem() -> str | None:
    """Why the log file cannot be written. After a failure, it tries to note the gap there."""
    for handler in _installed:
        if isinstance(handler, _FileHandler) and handler.problem:
            note = f"earlier records are missing from this file: {handler.problem}"
            handler.handle(logging.LogRecord("meterd", logging.WARNING, "", 0, note, None, None))
            return handler.problem
    return None


def _stderr_is_the_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
