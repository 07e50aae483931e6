"""Joins a contract by invitation, for `meterd join` and for `meterd run` in a container.

The order of the steps makes it safe to stop anywhere and begin again:

1. The options are checked, and the receiver's keys are fetched and compared with the invitation.
2. The site's key is saved. The receiver answers the same key with the same confirmation, so a
   second attempt does not use the invitation a second time.
3. The key is enrolled.
4. Only then are the settings written, so a refused invitation leaves no half-made site. The
   confirmation is written last, and shows that nothing remains to be done.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

from meterd.auditlog.folder import Folder
from meterd.auditlog.site_name import keep_site_name
from meterd.base.atomic_io import PUBLIC, Disk, make_folder, storage_errors
from meterd.base.clock import Clock, format_duration
from meterd.base.text import printable
from meterd.config.keyfiles import ensure_private_key, read_private_key, read_receiver_keys
from meterd.errors import ConfigError, FormatError, MeterdError, UploadError
from meterd.formats.invitation import KEYS_PATH, Confirmation, Invitation
from meterd.formats.keys import ReceiverKeys
from meterd.sidecar.install import Draft, InitOptions, make_draft, write_site
from meterd.sidecar.settings import EDITION_FILE, SETTINGS_FILE, Settings
from meterd.sidecar.signing import KEY_FILE
from meterd.trail.events import Kind, Point, local_user
from meterd.trail.factory import open_trail
from meterd.trail.settings import KEY_FILE as TRAIL_KEY_FILE
from meterd.upload.client import Client, Destination
from meterd.upload.routes.route import RECEIVER_HEADER
from meterd.upload.state import Backoff
from meterd.upload.subprocess_transport import SubprocessTransport
from meterd.upload.transport import Transport

log = logging.getLogger(__name__)

CONFIRMATION_FILE = "confirmation.txt"

_LONGEST_RETRY = timedelta(seconds=20)


class Refused(MeterdError):
    """The receiver's refusal of an invitation or a key. Trying again would not help."""


@dataclass(frozen=True)
class Joined:
    """The outcome of joining. `changes` names the settings that the site had, and that changed."""

    settings: Settings
    confirmation: Confirmation
    signed: str
    changes: tuple[str, ...]


def has_settings(conf: Path) -> bool:
    return (conf / EDITION_FILE).exists() and (conf / SETTINGS_FILE).exists()


def plan(conf: Path, invitation: Invitation, options: InitOptions) -> Draft:
    """What joining would write. Raises if the options are wrong, or the site is not ours."""
    draft = make_draft(conf, replace(options, receiver_url=invitation.url))
    settings = draft.settings
    if settings.edition.contract != invitation.contract:
        raise MeterdError(
            f'{conf} is a site of the contract "{settings.edition.contract}", and the invitation '
            f'is for "{invitation.contract}", so nothing was changed; choose another folder with '
            "--dir, or, to move this site to the new contract, edit <contract_id> first"
        )
    if settings.upload.receiver_key.exists():
        try:
            invitation.receiver_keys(read_receiver_keys(settings.upload.receiver_key).pem())
        except FormatError:
            raise MeterdError(
                f"{settings.upload.receiver_key} holds the keys of another receiver than the "
                "invitation's, so nothing was changed; if the vendor has new keys, remove that file"
            ) from None
    if not has_settings(conf) and (key := conf / KEY_FILE).exists():
        made = read_private_key(key).public.crypto
        if made is not settings.crypto:
            raise ConfigError(
                f"{key} is a {made} key, which an earlier attempt may have enrolled; "
                f"join with --crypto {made}"
            )
    return draft


def join(conf: Path, invitation: Invitation, options: InitOptions) -> Joined:
    """Raises Refused, or UploadError if another attempt may succeed."""
    return asyncio.run(_join(conf, invitation, replace(options, receiver_url=invitation.url)))


def join_before_running(conf: Path, invitation: Invitation, options: InitOptions) -> None:
    """Joins unless that is done, and brings the settings into line with the options."""
    if not has_settings(conf):
        _keep_joining(conf, invitation, options)
        return
    if not _has_joined(conf, invitation):
        plan(conf, invitation, options)
        with _carrying_on("join"):
            log.info("%s", describe(join(conf, invitation, options).confirmation))
    if (draft := make_draft(conf, options)).files:
        with _carrying_on("change the settings"):
            write_site(conf, draft.files)
            log.info("changed, as the environment says: %s", ", ".join(draft.changes))


def _keep_joining(conf: Path, invitation: Invitation, options: InitOptions) -> None:
    """Nothing can be metered until there is a site, so this waits for the receiver."""
    backoff = Backoff(Clock())
    while True:
        try:
            log.info("%s", describe(join(conf, invitation, options).confirmation))
        except UploadError as error:
            wait = backoff.fail(_LONGEST_RETRY, error.retry_after)
            log.warning("could not join: %s; next try in %s", error, format_duration(wait))
            time.sleep(wait)
        else:
            log.info("move %s out of the volume, to your auditor", conf / TRAIL_KEY_FILE)
            return


@contextlib.contextmanager
def _carrying_on(doing: str) -> Iterator[None]:
    try:
        yield
    except MeterdError as error:
        log.warning("could not %s, so the site carries on as it is: %s", doing, error)


def describe(confirmation: Confirmation) -> str:
    return (
        f"the receiver confirms that {confirmation.site} has joined the contract "
        f"{confirmation.contract}, with the key {confirmation.key}"
    )


def _has_joined(conf: Path, invitation: Invitation) -> bool:
    """The signature is not checked: the receiver's keys or the contract may have changed since."""
    with storage_errors(f"read {conf}"):
        return f'"{invitation.id}"'.encode() in Disk().read(conf / CONFIRMATION_FILE)


async def _join(conf: Path, invitation: Invitation, options: InitOptions) -> Joined:
    settings = plan(conf, invitation, options).settings
    routes = replace(settings.routes, ca_file=options.ca_file or settings.upload.ca_file)
    folder = Folder(settings.edition.audit_folder)
    # In a child process, so that a daemon which joins does not keep the HTTP client in memory.
    async with contextlib.aclosing(SubprocessTransport(routes)) as transport:
        keys = await _fetch_keys(invitation, transport)
        with storage_errors(f"write to {conf}"):
            make_folder(conf)
            make_folder(folder.state)
        with storage_errors(f"use {folder.state}"), folder.lock("join"):
            draft = plan(conf, invitation, replace(options, receiver_keys=keys))
            confirmation, signed = await _enrol(draft.settings, invitation, keys, transport)
            settings = write_site(conf, draft.files)
            with contextlib.closing(open_trail(settings.trail, daemon=False)) as trail:
                user = local_user(invitation.contract)
                trail.record(
                    Kind.KEY_ADD, Point.OUTPUT, user, key=confirmation.key, invitation=invitation.id
                )
            with storage_errors(f"write to {conf}"):
                Disk().replace(conf / CONFIRMATION_FILE, f"{signed}\n".encode(), PUBLIC)
    return Joined(settings, confirmation, signed, draft.changes)


async def _fetch_keys(invitation: Invitation, transport: Transport) -> ReceiverKeys:
    url = invitation.url.rstrip("/") + KEYS_PATH
    reply = await transport.post(url, {}, b"")
    if reply.status == 200:
        return invitation.receiver_keys(reply.body.decode("latin-1"))
    if RECEIVER_HEADER not in reply.headers:
        cause = "that did not come from a meterd receiver"
    elif reply.status in (404, 405):
        raise Refused(f"the receiver at {invitation.url} is too old for invitations")
    else:
        cause = printable(reply.body.decode(errors="replace").strip(), 300)
    raise UploadError(
        f"{url} ({reply.route}) answered {reply.status}: {cause}", status=reply.status
    )


async def _enrol(
    settings: Settings, invitation: Invitation, keys: ReceiverKeys, transport: Transport
) -> tuple[Confirmation, str]:
    path = settings.conf / KEY_FILE
    is_new = not path.exists()
    client = Client(
        Destination(invitation.url, keys),
        contract=invitation.contract,
        key=ensure_private_key(path, settings.crypto),
        crypto=settings.crypto,
        transport=transport,
        clock=Clock(),
    )
    name = settings.site_name or keep_site_name(Folder(settings.edition.audit_folder))
    try:
        return await client.join(invitation, name)
    except UploadError as error:
        # Any other answer, a proxy's too, leaves open whether the key was enrolled.
        refusal = str(error).partition(f" answered {error.status}: ")[2]
        if error.status not in (401, 403) or not refusal:
            raise
        if is_new:
            Disk().remove(path)
        raise Refused(refusal) from None
