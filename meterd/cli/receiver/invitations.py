"""Commands that make, list and revoke the invitations with which sites join a contract."""

import contextlib
import json
from datetime import timedelta
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

import click

from meterd.base.clock import duration_doubt, iso, parse_duration
from meterd.base.text import counted
from meterd.cli.options import conf_option
from meterd.cli.receiver.opening import opened
from meterd.config.yamlfile import checked_url
from meterd.errors import ConfigError, FormatError
from meterd.formats.invitation import Invitation
from meterd.receiver import enrolment
from meterd.receiver.context import open_service
from meterd.receiver.settings import SETTINGS_FILE, Settings, read_settings
from meterd.receiver.store import contracts, invitations
from meterd.receiver.store.invitations import StoredInvitation
from meterd.trail.events import Kind, local_user

_MAX_URL_CHARACTERS = 500


def _duration(_context: click.Context, _option: click.Parameter, text: str) -> timedelta:
    if doubt := duration_doubt(text):
        raise click.BadParameter(doubt)
    try:
        return parse_duration(text)
    except ValueError:
        raise click.BadParameter("expected a length of time, such as 12h or 30d") from None


@click.command()
@conf_option
@click.argument("contract", metavar="ID")
@click.option(
    "--url", metavar="URL", help="Where the site reaches this receiver.  [default: public_url]"
)
@click.option(
    "--uses",
    type=click.IntRange(1, 100_000),
    metavar="N",
    default=1,
    help="How many sites may join with it.  [default: 1]",
)
@click.option(
    "--expires",
    "lasts",
    metavar="TIME",
    default=f"{enrolment.DEFAULT_LIFE.days}d",
    show_default=True,
    callback=_duration,
    help="How long it lasts.",
)
def invite(conf: Path, contract: str, url: str | None, uses: int, lasts: timedelta) -> None:
    """Print an invitation, with which a site joins a contract: meterd join INVITATION."""
    settings = read_settings(conf)
    address = _site_url(settings, url)
    with open_service(settings) as service:
        invitation = enrolment.invite(service, contract, address, uses=uses, lasts=lasts)
        until = iso(service.clock.now() + lasts.total_seconds())
    click.echo(invitation.word())
    click.echo(
        f"Invitation {invitation.id} lets {counted(uses, 'site')} join {contract} at {address} "
        f"until {until}. It cannot be shown again. The licensee runs: meterd join INVITATION",
        err=True,
    )
    if url is None and _is_loopback(address):
        click.echo(
            "Only this machine can reach that URL. For other sites, set listen and public_url in "
            f"{conf / SETTINGS_FILE}, or give --url.",
            err=True,
        )


def _site_url(settings: Settings, given: str | None) -> str:
    try:
        url = checked_url(settings.url if given is None else given).rstrip("/")
        if not url.isascii():
            raise ValueError("is not ASCII; write the host name in its xn-- form")
        if len(url) > _MAX_URL_CHARACTERS or "?" in url or "#" in url:
            raise ValueError(f'has a "?", a "#", or over {_MAX_URL_CHARACTERS} characters')
    except ValueError as error:
        raise ConfigError(f"{'public_url' if given is None else '--url'} {error}") from None
    # The scheme may have been typed in capitals.
    return urlsplit(url).geturl()


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    with contextlib.suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


@click.command()
@conf_option
@click.argument("contract", metavar="[ID]", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def list_invitations(conf: Path, contract: str | None, as_json: bool) -> None:
    """List the invitations of one contract or of all, and the sites that have used them."""
    with opened(conf) as service, service.database.reading() as connection:
        if contract is not None:
            contracts.require_contract(connection, contract)
        found, now = invitations.list_invitations(connection, contract), service.clock.now()
    if as_json:
        click.echo(json.dumps([_row(item, now) for item in found], indent=2))
        return
    for item in found:
        click.echo(
            f"{item.id}  {item.contract}: {item.state(now)}, {len(item.used_by)} of "
            f"{counted(item.uses, 'use')}, made {iso(item.created)}, until {iso(item.expires)}"
        )
        for use in item.used_by:
            click.echo(
                f"    site {use.site} joined {iso(use.time)} from {use.address or 'this machine'}, "
                f"key {use.fingerprint}"
            )


def _row(item: StoredInvitation, now: float) -> dict[str, object]:
    return {
        "id": item.id,
        "contract": item.contract,
        "state": item.state(now),
        "created": iso(item.created),
        "expires": iso(item.expires),
        "revoked": None if item.revoked is None else iso(item.revoked),
        "uses": item.uses,
        "used_by": [
            {"site": u.site, "key": u.fingerprint, "address": u.address, "time": iso(u.time)}
            for u in item.used_by
        ],
    }


@click.command()
@conf_option
@click.argument("name", metavar="INVITATION")
def revoke_invitation(conf: Path, name: str) -> None:
    """Make an invitation stop working. Give its id, or the invitation itself.

    Sites that have joined with it keep their keys.
    """
    with contextlib.suppress(FormatError):
        name = Invitation.parse(name).id
    with opened(conf) as service:
        with service.database.reading() as connection:
            found = invitations.find_by_id(connection, name.lower()) if name.isascii() else None
        if found is None:
            # The name is not quoted, as it may be most of a secret.
            raise ConfigError("there is no such invitation; see: meterd receiver invitations")
        user = local_user(found.contract)
        with (
            service.trail.action(Kind.INVITATION_REVOKE, user, invitation=found.id),
            service.database.writing() as connection,
        ):
            # A join that is under way ends first, so the list of sites below is complete.
            contracts.lock_contracts(connection, [found.contract])
            invitations.revoke_invitation(connection, found.id, now=service.clock.now())
            found = invitations.find_by_id(connection, found.id) or found
    click.echo(f"Invitation {found.id} of {found.contract} is revoked.")
    for use in found.used_by:
        click.echo(
            f"Site {use.site} has joined with it, and keeps its key {use.fingerprint}. "
            "To refuse that too, run: meterd receiver revoke-key"
        )
