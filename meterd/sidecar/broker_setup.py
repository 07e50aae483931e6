"""Finds a host's Mosquitto for `meterd join`, and the lines that its configuration lacks."""

from dataclasses import dataclass
from pathlib import Path

from meterd.errors import ConfigError
from meterd.sources.mosquitto.diagnostics import PLUGIN_NAME, USUAL_FILE, read_with_includes
from meterd.sources.mosquitto.plugin import LOG_TYPES

DEBIAN_LOG = Path("/var/log/mosquitto/mosquitto.log")
LOG_EVERYTHING = "log_type all"


@dataclass(frozen=True)
class BrokerSetup:
    """A Mosquitto's log, and the `lines` to add to `file` so that meterd can count from it."""

    log: Path
    file: Path
    lines: tuple[str, ...]


def find_mosquitto(root: Path, conf: Path | None, plugin: Path | None) -> BrokerSetup | None:
    """None if no `conf` is given and the usual file is absent. Paths start at `root`."""
    path = conf.absolute() if conf else root / USUAL_FILE.relative_to("/")
    if not (conf or path.exists()):
        return None
    try:
        settings = list(read_with_includes(path))
    except OSError as error:
        cause = error.strerror or "no such file"
        raise ConfigError(f"{error.filename or path}: cannot read it: {cause}") from None
    logs = [v[4:].strip() for k, v in settings if k == "log_dest" and v.startswith("file")]
    log = path.parent / logs[0] if logs else root / DEBIAN_LOG.relative_to("/")
    lines = [] if logs else [f"log_dest file {log}"]
    lines += _lines_for_requests(settings, plugin)
    last = dict(settings)
    lines += [
        f"{switch} true"
        for switch in ("connection_messages", "log_timestamp")
        if last.get(switch) in ("false", "0")
    ]
    return BrokerSetup(log, _file_for_additions(path), tuple(lines))


def _lines_for_requests(settings: list[tuple[str, str]], plugin: Path | None) -> list[str]:
    types = {value for key, value in settings if key == "log_type"}
    loaded = any("plugin" in key and value.endswith(PLUGIN_NAME) for key, value in settings)
    if "all" in types:
        if plugin:
            raise ConfigError(
                f'with "{LOG_EVERYTHING}" in Mosquitto\'s configuration, the plugin would save '
                "nothing; remove that line, and run this command again"
            )
        return []
    if not (loaded or plugin):
        return [LOG_EVERYTHING]
    if not loaded and ("per_listener_settings", "true") in settings:
        # One line at the end would load it for the last listener, and miss the others' clients.
        raise ConfigError(
            f'Mosquitto has "per_listener_settings true", so add "plugin {plugin}" under each '
            "listener yourself, and run this command again"
        )
    wanted = [f"log_type {kind}" for kind in LOG_TYPES if kind not in types]
    return wanted if loaded else [f"plugin {plugin}", *wanted]


def _file_for_additions(path: Path) -> Path:
    """A file of our own in the last included folder. Without such a folder, the main file."""
    words = (line.split(maxsplit=1) for line in path.read_text(errors="replace").splitlines())
    folders = [pair[1].strip() for pair in words if len(pair) == 2 and pair[0] == "include_dir"]
    return path.parent / folders[-1] / "meterd.conf" if folders else path
