"""The two ways in which a site enrols its own key: the contract's password, and an invitation.

Both calls come from a key that may be unknown, so the envelope must be signed by the key that it
would enrol, and must hold a proof of the secret that is tied to that key. Wrong guesses are limited
by the caller's network. No refusal tells a caller without a secret whether a contract exists.

A join is recorded under its key, in the transaction that enrols the key and writes the ledger. So
a site whose reply was lost can ask again, gets the same confirmation, and uses nothing up.
"""

import logging
from datetime import timedelta

from sqlalchemy import Connection

from meterd.base.clock import iso
from meterd.formats.envelope import Envelope
from meterd.formats.invitation import Confirmation, Invitation, JoinRequest, stored_digest
from meterd.formats.keys import PublicKey
from meterd.formats.licence import Licence
from meterd.formats.messages import Validation
from meterd.ledger import system_chain
from meterd.receiver.billing.accounts import limit_at
from meterd.receiver.context import Service
from meterd.receiver.errors import RequestError
from meterd.receiver.passwords import password_matches
from meterd.receiver.store import contracts, invitations
from meterd.receiver.store.attempts import network_of, refund_attempt, take_attempt, wait_before
from meterd.receiver.store.invitations import State, StoredInvitation, Use
from meterd.trail.events import Context, Event, Kind, Point, as_text, local_user

log = logging.getLogger("meterd.receiver.calls")

DEFAULT_LIFE = timedelta(days=7)

_WINDOW_SECONDS = 600
_GUESSES_PER_CALLER = 10
_GUESSES_PER_CONTRACT = 30


def validate(service: Service, envelope: Envelope, plaintext: bytes, context: Context) -> str:
    """With the contract's password, enrols the caller's key and returns a signed licence."""
    request, name = Validation.decode(plaintext), envelope.contract
    _require_own_key(envelope, request.key)
    with service.database.reading() as connection:
        contract = contracts.find_contract(connection, name)
        known = _is_enrolled(connection, name, request.key)

    # An enrolled server has a limit of its own, so that guesses by others cannot lock it out.
    caller = f"key {envelope.sender}" if known else f"address {network_of(context.request_ip)}"
    limits = {f"validate {caller}": _GUESSES_PER_CALLER}
    if not known:
        limits[f"validate contract {name}"] = _GUESSES_PER_CONTRACT
    if wait := take_attempt(
        service.database, limits, window=_WINDOW_SECONDS, now=service.clock.now()
    ):
        raise RequestError(429, "too many wrong passwords; wait", retry_after=wait)
    digest = request.digest(name, service.identity.wrapping)
    if not (password_matches(digest, contract.online_password if contract else None) and contract):
        raise RequestError(
            401, "wrong contract or password; check <contract_id> and <online_password>"
        )
    refund_attempt(service.database, limits)

    with service.trail.action(Kind.LICENCE_VALIDATE, context) as outputs:
        with service.database.writing() as connection:
            enrolled = contracts.add_key(connection, name, request.key, now=service.clock.now())
            limit = limit_at(connection, contract, service.clock.now())
        if enrolled:
            service.trail.record(Kind.KEY_ADD, Point.OUTPUT, context, key=envelope.sender)
        outputs.update(limit=limit, expires=contract.expires)
    licence = Licence(name, expires=contract.expires, limit=limit)
    return licence.sign(service.identity.signing)


def invite(
    service: Service, contract: str, url: str, *, uses: int = 1, lasts: timedelta = DEFAULT_LIFE
) -> Invitation:
    """Raises ConfigError if there is no such contract."""
    invitation, now = Invitation.create(url, contract, service.identity.public), service.clock.now()
    expires = int(now + lasts.total_seconds())
    inputs = {"invitation": invitation.id, "url": url, "uses": uses, "expires": iso(expires)}
    with (
        service.trail.action(Kind.INVITATION_CREATE, local_user(contract), **inputs),
        service.database.writing() as connection,
    ):
        contracts.require_contract(connection, contract)
        invitations.add_invitation(connection, invitation, uses=uses, expires=expires, now=now)
    return invitation


def join(service: Service, envelope: Envelope, plaintext: bytes, context: Context) -> str:
    """With an invitation's secret, enrols the caller's key and returns a signed confirmation."""
    request, name = JoinRequest.decode(plaintext), envelope.contract
    key = request.validation.key
    _require_own_key(envelope, key)
    invitation = _proven_invitation(service, request.validation, name, context)
    # A repeat stays off the trail, because anybody who overheard the request can send it again.
    with service.database.reading() as connection:
        if earlier := _admit(connection, invitation, key, service.clock.now()):
            return earlier

    inputs = {"invitation": invitation.id, "site": request.site, "key": key.fingerprint}
    with service.trail.action(Kind.JOIN, context, **inputs) as outputs:
        with service.database.writing() as connection:
            contracts.lock_contracts(connection, [name])
            # Another site may have taken the last use since it was read.
            invitation = invitations.find_by_id(connection, invitation.id) or invitation
            now = int(service.clock.now())
            if earlier := _admit(connection, invitation, key, now):
                outputs.update(replayed=True)
                return earlier
            outputs["new"] = contracts.add_key(connection, name, key, now=now)
            event = Event(now, Kind.JOIN, Point.OUTPUT, context, as_text(inputs | outputs))
            entry = system_chain.enter(service.ledger, connection, event)
            signed = Confirmation(
                name, key.fingerprint, request.site, invitation.id, now, entry.id, entry.hash
            ).sign(service.identity.signing)
            use = Use(key.fingerprint, request.site, context.request_ip, now, signed)
            invitations.add_use(connection, invitation.id, use)
        outputs.update({system_chain.ENTERED: entry.id, "ledger_hash": entry.hash})
    log.info("%s: site %s joined with key %s", name, request.site, key.fingerprint)
    return signed


def _require_own_key(envelope: Envelope, key: PublicKey) -> None:
    if not envelope.is_signed_by(key):
        raise RequestError(401, "the request is not signed by the key that it would enrol")


def _is_enrolled(connection: Connection, contract: str, key: PublicKey) -> bool:
    """Refuses a key that was revoked."""
    known = next((k for k in contracts.keys_of(connection, contract) if k.key == key), None)
    if known and known.revoked is not None:
        raise RequestError(403, f"key {key.fingerprint} is revoked; run: meterd rotate-key")
    return known is not None


def _proven_invitation(
    service: Service, proof: Validation, contract: str, context: Context
) -> StoredInvitation:
    # Unlike a password, a guess is counted only once it has failed, so that a fleet behind one
    # address can join at the same moment. A few extra guesses at 128 bits gain nothing.
    limits = {f"join address {network_of(context.request_ip)}": _GUESSES_PER_CALLER}
    now = service.clock.now()
    if wait := wait_before(service.database, limits, now=now):
        raise RequestError(429, "too many unknown invitations; wait", retry_after=wait)
    digest = stored_digest(proof.digest(contract, service.identity.wrapping))
    with service.database.reading() as connection:
        found = invitations.find_by_digest(connection, digest)
    if found is None or found.contract != contract:
        take_attempt(service.database, limits, window=_WINDOW_SECONDS, now=now)
        raise RequestError(
            401, "the receiver does not know this invitation; ask the vendor for a new one"
        )
    return found


def _admit(
    connection: Connection, invitation: StoredInvitation, key: PublicKey, now: float
) -> str | None:
    """The confirmation if this key has joined before, or None if it may. Raises RequestError."""
    _is_enrolled(connection, invitation.contract, key)
    for use in invitation.used_by:
        if use.fingerprint == key.fingerprint:
            return use.confirmation
    match invitation.state(now):
        case State.OPEN:
            return None
        case State.REVOKED:
            what = "was revoked"
        case State.EXPIRED:
            what = f"expired at {iso(invitation.expires)}"
        case State.USED:
            by = "another site" if invitation.uses == 1 else f"{invitation.uses} other sites"
            what = f"has been used by {by}"
    raise RequestError(403, f"the invitation {what}; ask the vendor for a new one")
