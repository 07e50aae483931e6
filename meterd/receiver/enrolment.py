"""Online validation: the contract's password earns a licence, and enrols the caller's key."""

from meterd.formats.envelope import Envelope
from meterd.formats.licence import Licence
from meterd.formats.messages import Validation
from meterd.receiver.passwords import password_matches
from meterd.receiver.refusal import Refusal
from meterd.receiver.service import Service
from meterd.receiver.store import contracts
from meterd.receiver.store.attempts import forgive_attempt, take_attempt
from meterd.trail.events import Context, Kind, Point

_WINDOW = 600
_GUESSES_PER_CALLER = 10
_GUESSES_PER_CONTRACT = 30


def validate(service: Service, envelope: Envelope, plaintext: bytes, context: Context) -> str:
    """Returns the signed licence."""
    request, name = Validation.decode(plaintext), envelope.contract
    if not envelope.is_signed_by(request.key):
        raise Refusal(401, "the request is not signed by the key that it would enrol")
    with service.database.reading() as connection:
        contract = contracts.find_contract(connection, name)
        known = next((k for k in contracts.keys_of(connection, name) if k.key == request.key), None)
    if known and known.revoked is not None:
        raise Refusal(403, f"key {envelope.sender} is revoked; run: meterd rotate-key")

    # An enrolled server has a limit of its own, so that a stranger's guesses cannot lock it out.
    caller = f"key {envelope.sender}" if known else f"address {context.request_ip}"
    limits = {f"validate {caller}": _GUESSES_PER_CALLER}
    if contract and not known:
        limits[f"validate contract {name}"] = _GUESSES_PER_CONTRACT
    if wait := take_attempt(service.database, limits, window=_WINDOW, now=service.clock.now()):
        raise Refusal(429, "too many wrong passwords; wait", retry_after=wait)
    digest = request.digest(name, service.identity.wrapping)
    if not (password_matches(digest, contract.online_password if contract else None) and contract):
        raise Refusal(401, "wrong contract or password; check <contract_id> and <online_password>")
    forgive_attempt(service.database, limits)

    with service.trail.action(Kind.LICENCE_VALIDATE, context) as outputs:
        with service.database.writing() as connection:
            enrolled = contracts.add_key(connection, name, request.key, now=service.clock.now())
        if enrolled:
            service.trail.record(Kind.KEY_ADD, Point.OUTPUT, context, key=envelope.sender)
        outputs.update(limit=contract.limit, expires=contract.expires)
    licence = Licence(name, expires=contract.expires, limit=contract.limit)
    return licence.sign(service.identity.signing)
