"""`meterd init`: writes a configuration folder from the templates that ship with meterd.

The templates are edited as text, so that their comments survive. No file is overwritten, so running
the command again is safe, and creates only what is missing.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import escape

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import PUBLIC, Disk, make_folder, storage_errors
from meterd.base.resources import shipped
from meterd.config.keyfiles import ensure_private_key
from meterd.config.yamlfile import parse_yaml
from meterd.errors import ConfigError
from meterd.formats.keys import Crypto, ReceiverKeys
from meterd.sidecar.edition import PLACEHOLDER_CONTRACT, read_edition
from meterd.sidecar.settings import (
    EDITION_FILE,
    SETTINGS_FILE,
    Settings,
    read_settings,
    settings_from,
)
from meterd.sidecar.signing import KEY_FILE, publish_keys, read_keys
from meterd.trail.factory import initialise_trail
from meterd.trail.settings import KEY_FILE as TRAIL_KEY_FILE

_SOURCE_BLOCK = re.compile(r"^source:\n(?:  .*\n)+", re.MULTILINE)


@dataclass(frozen=True)
class InitOptions:
    """The values that `meterd init` puts into the templates."""

    contract: str
    source: Mapping[str, str]
    slot: str = "10m"
    every: str = "7d"
    crypto: Crypto = Crypto.CLASSIC
    receiver_url: str | None = None
    receiver_keys: ReceiverKeys | None = None


def initialise(home: Path, options: InitOptions) -> tuple[Settings, list[Path]]:
    """Overwrites nothing. Returns the settings, and the files that were there and were kept."""
    conf, disk = home / "conf", Disk()
    files = {
        conf / EDITION_FILE: _edition(options.contract),
        conf / SETTINGS_FILE: _settings(options),
    }
    _check(files[conf / SETTINGS_FILE], conf)
    if options.receiver_keys:
        files[conf / "receiver_public_key.txt"] = options.receiver_keys.pem()
    kept = [path for path in [*files, conf / KEY_FILE] if path.exists()]
    with storage_errors(f"write to {home}"):
        make_folder(conf)
        for path, text in files.items():
            if path not in kept:
                disk.replace(path, text.encode())
        settings = read_settings(conf)
        ensure_private_key(conf / KEY_FILE, settings.crypto)
        folder = Folder(settings.edition.audit_folder)
        make_folder(folder.state)
        if not (note := folder.path / "README.txt").exists():
            disk.replace(note, shipped("logs/README.txt").read_bytes(), PUBLIC)
    publish_keys(folder, read_keys(conf, folder))
    initialise_trail(settings.trail, conf / TRAIL_KEY_FILE)
    return settings, kept


def _check(text: str, conf: Path) -> None:
    """Validates the settings before they are written, as a second run would keep a wrong file."""
    path = conf / SETTINGS_FILE
    try:
        settings_from(conf, read_edition(shipped(f"conf/{EDITION_FILE}")), parse_yaml(text, path))
    except ConfigError as error:
        raise ConfigError(re.sub(rf"^{re.escape(str(path))}:\d+: ", "", str(error))) from None


def _edition(contract: str) -> str:
    # A value that begins with a dollar sign would be taken for a variable.
    attribute = ' prop_prefix=""' if contract.startswith("$") else ""
    return (
        shipped(f"conf/{EDITION_FILE}")
        .read_text("utf-8")
        .replace(
            f"<contract_id>{PLACEHOLDER_CONTRACT}<", f"<contract_id{attribute}>{escape(contract)}<"
        )
    )


def _settings(options: InitOptions) -> str:
    text = shipped(f"conf/{SETTINGS_FILE}").read_text("utf-8")
    values = {
        "slot": options.slot,
        "crypto": options.crypto,
        "  every": options.every,
        "  url": options.receiver_url,
    }
    for key, value in values.items():
        if value and (found := re.search(rf"^{key}:.*", text, re.MULTILINE)):
            text = f"{text[: found.start()]}{key}: {_scalar(value)}{text[found.end() :]}"
    source = "".join(f"  {key}: {_scalar(value)}\n" for key, value in options.source.items())
    return _SOURCE_BLOCK.sub(lambda _: f"source:\n{source}", text)


def _scalar(value: str) -> str:
    plain = re.fullmatch(r"[\w/][\w/.:-]*(?<!:)", value)
    return str(value) if plain else json.dumps(value, ensure_ascii=False)
