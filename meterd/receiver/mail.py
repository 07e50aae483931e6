"""Mails the result of a manual load.

Anybody with a loader's address chooses the recipient. So a mail holds none of their text, not even
the name of a file or a site; it needs a line that the contract's key signed; and there are only a
few each day.
"""

import asyncio
from email.message import EmailMessage
from email.utils import formataddr, formatdate, make_msgid

import aiosmtplib

from meterd.base.text import printable
from meterd.base.tls import client_context
from meterd.errors import ConfigError, MeterdError
from meterd.receiver.billing.summary import Summary
from meterd.receiver.billing.sums import LINES_WHILE_WAITING, catch_up
from meterd.receiver.billing.words import describe_shares
from meterd.receiver.context import Service
from meterd.receiver.imports import Load
from meterd.receiver.settings import MailSettings, is_mail_address
from meterd.receiver.store import months
from meterd.receiver.store.attempts import take_attempt
from meterd.receiver.store.users import digest_of
from meterd.usage.render.tables import WARNING_TITLES, when

_DAY_SECONDS = 86400
_PER_RECIPIENT = 5
_PER_CONTRACT = 20
_TIMEOUT_SECONDS = 30
_LATEST_MONTHS = 3


class MailRefused(MeterdError):
    """A refusal to mail the result. The message is for whoever asked."""


class MailError(MeterdError):
    """A failure of the mail server. The message is for the vendor."""


async def mail_result(
    service: Service, settings: MailSettings, site_name: str, load: Load, recipient: str
) -> None:
    if not is_mail_address(recipient):
        raise MailRefused("that is not one plain address, like name@example.com")
    if not (load.summary.total.valid or load.summary.total.duplicate):
        raise MailRefused("the files held no valid line")
    # The contract's own limit comes first, so that it cannot use up those that all share.
    limits = {
        f"mail contract {load.contract}": _PER_CONTRACT,
        f"mail recipient {digest_of(_mailbox(recipient))}": _PER_RECIPIENT,
        "mail": settings.per_day,
    }
    now = service.clock.now()
    if await asyncio.to_thread(
        take_attempt, service.database, limits, window=_DAY_SECONDS, now=now
    ):
        raise MailRefused("too many results have been mailed today")
    doubts = await asyncio.to_thread(_doubts, service, load.contract)
    await _send(settings, _message(settings, site_name, load, doubts, recipient))


def _doubts(service: Service, contract: str) -> list[str]:
    """The shares and the kinds of warning of the contract's latest months."""
    if catch_up(service.database, [contract], max_lines=LINES_WHILE_WAITING):
        return ["The lines are still being added up, so their warnings are not known yet."]
    with service.database.reading() as connection:
        stored = months.summaries_of_contract(connection, contract)
    summaries = ((month, Summary.load(text)) for month, text in sorted(stored.items()))
    rows = []
    for month, summary in [pair for pair in summaries if pair[1].shares][-_LATEST_MONTHS:]:
        kinds = dict.fromkeys(WARNING_TITLES[warning.kind].lower() for warning in summary.warnings)
        rows.append(f"{month}: of the time reported, {describe_shares(summary.shares or {})}.")
        rows.append(f"  Warnings: {', '.join(kinds) or 'none'}")
    return rows


def _mailbox(address: str) -> str:
    """Many hosts deliver `a.b+x@` to `ab@`."""
    local, _, domain = address.lower().partition("@")
    return f"{local.partition('+')[0].replace('.', '')}@{domain}"


def _message(
    settings: MailSettings, site_name: str, load: Load, doubts: list[str], recipient: str
) -> EmailMessage:
    total = load.summary.total
    rows = [
        f"Audit logs for contract {load.contract} were loaded at {when(load.time)} UTC.",
        "",
        f"New lines: {total.valid:,}",
        f"Repeated lines: {total.duplicate:,}",
        f"Conflicts: {load.conflicts:,}",
        f"New coverage records: {load.records.new:,}",
        f"Discarded lines: {total.invalid:,}",
        *(f"  {reason}: {count:,}" for reason, count in total.discarded.most_common()),
        f"Files that could not be read in full: {len(load.summary.unreadable):,}",
        "",
        *([*doubts, ""] if doubts else []),
        "Keep the signed receipt, which is attached. If you loaded nothing, ignore this message.",
    ]
    message = EmailMessage()
    message["From"] = formataddr((site_name, settings.sender))
    message["To"] = recipient
    # A contract's id may look like an encoded word, which a header would decode.
    message["Subject"] = f"Audit logs loaded for {load.contract}".replace("=?", "= ?")
    message["Date"] = formatdate(load.time, usegmt=True)
    message["Message-ID"] = make_msgid(domain=settings.domain)
    message["Auto-Submitted"] = "auto-generated"
    message.set_content("\n".join(rows), cte="quoted-printable")
    message.add_attachment(f"{load.receipt}\n".encode(), "text", "plain", filename="receipt.txt")
    return message


async def _send(settings: MailSettings, message: EmailMessage) -> None:
    try:
        context = await asyncio.to_thread(client_context, settings.ca_file, with_system=True)
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            await aiosmtplib.send(
                message,
                hostname=settings.host,
                port=settings.port,
                local_hostname=settings.domain,
                username=settings.user,
                password=settings.password.value if settings.password else None,
                use_tls=settings.security == "tls",
                start_tls=settings.security == "starttls",
                tls_context=context,
            )
    except (aiosmtplib.SMTPException, ConfigError, OSError, ValueError) as error:
        cause = printable(str(error)) or f"no answer in {_TIMEOUT_SECONDS} seconds"
        raise MailError(f"cannot mail through {settings.host}:{settings.port}: {cause}") from None
