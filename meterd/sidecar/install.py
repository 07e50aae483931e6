"""Writes a configuration folder for `meterd init` and `meterd join`.

The options are first worked into the text of the files, in memory: into the site's own files where
it has them, and otherwise into the templates. Comments survive that. The result is read as the
daemon would read it, so nothing is written unless all of it is valid. `init` then writes only the
files that are missing, and `join` also writes those that its options change.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from meterd.auditlog.folder import Folder
from meterd.base.atomic_io import GROUP_READABLE, PUBLIC, Disk, make_folder, storage_errors
from meterd.base.resources import shipped
from meterd.base.text import read_small_file, read_text
from meterd.base.tls import client_context
from meterd.config.diff import differing, digests_of
from meterd.config.keyfiles import ensure_private_key, read_receiver_keys
from meterd.config.xmlfile import read_xml_text
from meterd.config.yamledit import Value, with_value
from meterd.config.yamlfile import parse_yaml, with_plain_spaces
from meterd.errors import ConfigError
from meterd.formats.keys import Crypto, ReceiverKeys
from meterd.sidecar.edition import parse_edition
from meterd.sidecar.edition_edit import new_edition, with_proxy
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
from meterd.upload.routes.settings import Proxy

_CA_FILE = "ca_file.pem"


@dataclass(frozen=True)
class InitOptions:
    """The values that go into a site's settings. None leaves a setting as it is.

    A key of `source` may have dots, as in `password.file`. `ca_file` is copied into the folder.
    """

    contract: str
    source: Mapping[str, str]
    slot: str | None = None
    every: str | None = None
    crypto: Crypto | None = None
    receiver_url: str | None = None
    receiver_keys: ReceiverKeys | None = None
    site_name: str | None = None
    monitoring: str | None = None
    ca_file: Path | None = None
    proxy: Proxy | None = None


@dataclass(frozen=True)
class Draft:
    """A site's configuration with the options worked in, before any of it is written.

    `files` holds those that are missing or would change. `changes` names the settings that would
    change in files that exist.
    """

    settings: Settings
    files: Mapping[Path, bytes]
    changes: tuple[str, ...]


def initialise(home: Path, options: InitOptions) -> tuple[Settings, list[Path]]:
    """Overwrites nothing. Returns the settings, and the files that were there and were kept."""
    conf = home / "conf"
    draft = make_draft(conf, options)
    named = [conf / EDITION_FILE, conf / SETTINGS_FILE, conf / KEY_FILE, *draft.files]
    kept = [path for path in dict.fromkeys(named) if path.exists()]
    return write_site(conf, {p: data for p, data in draft.files.items() if p not in kept}), kept


def make_draft(conf: Path, options: InitOptions) -> Draft:
    edition_file, settings_file = conf / EDITION_FILE, conf / SETTINGS_FILE
    edition = (
        read_xml_text(edition_file)
        if edition_file.exists()
        # A folder of another name may be all that we were given, such as a container's volume.
        else new_edition(options.contract, "../logs" if conf.resolve().name == "conf" else "logs")
    )
    own_settings = settings_file.exists()
    text = read_text(settings_file if own_settings else shipped(f"conf/{SETTINGS_FILE}"))
    before = _parse(conf, edition, text)
    if options.proxy and options.proxy not in before.edition.routes.proxies:
        edition = with_proxy(edition, options.proxy)
    text = with_plain_spaces(text)
    for keys, value in _values(options, before.source_type):
        text = with_value(text, keys, value)
    try:
        after = _parse(conf, edition, text)
    except ConfigError as error:  # It is the fault of an option, and of no line in any file.
        raise ConfigError(re.sub(r"^.*?\.(yaml|xml):\d+: ", "", str(error))) from None

    files, changes = {}, list[str]()
    names = differing(digests_of(before, ""), digests_of(after, ""))
    for path, content, changed in (
        (settings_file, text, [name for name in names if not name.startswith("edition.")]),
        (edition_file, edition, ["the proxy"] * (before.edition.routes != after.edition.routes)),
    ):
        if changed or not path.exists():
            files[path] = content.encode()
            changes += changed if path.exists() else []
    for path, data in _other_files(after, options):
        files = {path: data, **files}
        changes += [path.name] if path.exists() else []
    return Draft(
        after, files, tuple(name.replace("source_type", "source.type") for name in changes)
    )


def write_site(conf: Path, files: Mapping[Path, bytes]) -> Settings:
    """Writes the files in their order, and makes the keys and folders that the site lacks."""
    disk = Disk()
    with storage_errors(f"write to {conf}"):
        make_folder(conf)
        for path, data in files.items():
            mode = path.stat().st_mode & PUBLIC if path.exists() else GROUP_READABLE
            disk.replace(path, data, mode)
        settings = read_settings(conf, need_secrets=False)
        ensure_private_key(conf / KEY_FILE, settings.crypto)
        folder = Folder(settings.edition.audit_folder)
        make_folder(folder.state)
        if not (note := folder.path / "README.txt").exists():
            disk.replace(note, shipped("logs/README.txt").read_bytes(), PUBLIC)
    publish_keys(folder, read_keys(conf, folder))
    initialise_trail(settings.trail, conf / TRAIL_KEY_FILE)
    return settings


def _parse(conf: Path, edition: str, settings: str) -> Settings:
    top = parse_yaml(settings, conf / SETTINGS_FILE, unread_secrets=[])
    return settings_from(conf, parse_edition(edition, conf / EDITION_FILE), top)


def _values(options: InitOptions, source_type: str) -> Iterator[tuple[list[str], Value]]:
    if (kind := options.source.get("type", source_type)) != source_type:
        yield ["source"], {"type": kind}  # The old type's settings mean nothing to the new one.
    values = {
        **{f"source.{key}": value for key, value in options.source.items()},
        "slot": options.slot,
        "crypto": options.crypto,
        "site": options.site_name,
        "upload.every": options.every,
        "upload.url": options.receiver_url,
        "upload.ca_file": _CA_FILE if options.ca_file else None,
        "monitoring.listen": options.monitoring,
    }
    yield from ((name.split("."), value) for name, value in values.items() if value)


def _other_files(settings: Settings, options: InitOptions) -> Iterator[tuple[Path, bytes]]:
    keys, path = options.receiver_keys, settings.upload.receiver_key
    if keys and not (path.exists() and read_receiver_keys(path) == keys):
        yield path, keys.pem().encode()
    if options.ca_file:
        client_context(options.ca_file, with_system=False)
        data, path = read_small_file(options.ca_file), settings.conf / _CA_FILE
        if Disk().read(path) != data:
            yield path, data
