"""Answers the four calls of the upload protocol: upload, holdings, fetch and validate.

A call is authenticated by its envelope's signature before its body is decrypted. Only `validate`
may come from an unknown key, and it needs the contract's password instead. An upload's lines,
ledger entry and receipt are committed in one transaction, and an envelope that is sent again gets
its first receipt. Everything here blocks, and nothing depends on an HTTP server.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from meterd.errors import FormatError
from meterd.formats.envelope import Call, Envelope
from meterd.formats.licence import Licence
from meterd.formats.line import Reason
from meterd.formats.messages import (
    MAX_FETCH_LINES,
    HoldingsQuery,
    Validation,
    decode_holdings,
    encode_holdings,
    join_lines,
    split_lines,
)
from meterd.formats.rangeset import RangeSet
from meterd.formats.receipt import Receipt, Rejection, batch_digest
from meterd.ledger import system_chain
from meterd.receiver.context import Service
from meterd.receiver.errors import RequestError
from meterd.receiver.passwords import password_matches
from meterd.receiver.store import contracts, lines, uploads
from meterd.receiver.store.attempts import refund_attempt, take_attempt
from meterd.trail.events import Context, Event, Kind, Point, as_text

log = logging.getLogger("meterd.receiver.calls")

MAX_UPLOAD_LINES = 20_000

_WINDOW_SECONDS = 600
_GUESSES_PER_CALLER = 10
_GUESSES_PER_CONTRACT = 30


@dataclass(frozen=True)
class Answer:
    """The body and headers of a reply to a call."""

    body: bytes
    headers: Mapping[str, str] = field(default_factory=dict)


def answer(
    service: Service, call: Call, headers: Mapping[str, str], body: bytes, context: Context
) -> Answer:
    """Raises Refusal, or StorageError."""
    try:
        envelope = Envelope.parse(call, headers, body)
        context = replace(context, tenant_identification=envelope.contract, user_id=envelope.sender)
        # A new server's key is not known yet: the password authenticates it.
        allowed = [] if call is Call.VALIDATE else _authenticate(service, envelope)
        plaintext, keys = envelope.open(service.identity.wrapping, service.checker.decrypt)
        match call:
            case Call.UPLOAD:
                return Answer(_upload(service, envelope, plaintext, allowed, context).encode())
            case Call.HOLDINGS:
                reply = _holdings(service, envelope, plaintext, allowed, context)
            case Call.FETCH:
                reply = _fetch(service, plaintext, allowed, context)
            case Call.VALIDATE:
                reply = _validate(service, envelope, plaintext, context).encode()
    except FormatError as error:
        raise RequestError(400, f"the request is {error}") from None
    reply_headers, reply_body = envelope.seal_reply(keys, reply)
    return Answer(reply_body, reply_headers)


def _authenticate(service: Service, envelope: Envelope) -> list[str]:
    """The contracts that the sender may act for: a renewal leaves it with two."""
    contract, sender = envelope.contract, envelope.sender
    with service.database.reading() as connection:
        if not contracts.find_contract(connection, contract):
            raise RequestError(
                403, f'unknown contract "{contract}"; check <contract_id> with the vendor'
            )
        keys = contracts.keys_of(connection, contract)
        known = next((item for item in keys if item.key.fingerprint == sender), None)
        if known is None:
            raise RequestError(403, f"unknown key {sender}; send the vendor rsa_public_key.txt")
        if not envelope.is_signed_by(known.key):
            raise RequestError(401, f"the request is not as key {sender} signed it")
        if known.revoked is not None:
            raise RequestError(403, f"key {sender} is revoked; run: meterd rotate-key")
        return contracts.contracts_of(connection, sender)


def _upload(
    service: Service, envelope: Envelope, plaintext: bytes, allowed: list[str], context: Context
) -> str:
    if plaintext.count(b"\n") > MAX_UPLOAD_LINES:
        raise RequestError(413, f"a batch may hold {MAX_UPLOAD_LINES} lines at most")
    texts, batch = split_lines(plaintext), batch_digest(plaintext)
    inputs = {"lines": len(texts), "batch": batch, "trail": envelope.trail}
    with service.trail.action(Kind.UPLOAD, context, **inputs) as outputs:
        with service.database.reading() as connection:
            keys = {contract: contracts.keys_of(connection, contract) for contract in allowed}
        verdicts = service.checker.check(texts, keys)
        rejected = tuple(
            Rejection(number, verdict)
            for number, verdict in enumerate(verdicts, 1)
            if isinstance(verdict, Reason)
        )
        with service.database.writing() as connection:
            contracts.lock_contracts(connection, allowed)
            if earlier := uploads.find_receipt(connection, envelope):
                outputs.update(replayed=True)
                return earlier
            stored = lines.add_lines(connection, (v for v in verdicts if not isinstance(v, Reason)))
            now = service.clock.now()
            counts = {"new": stored.new, "repeated": stored.repeated, "conflicts": stored.conflicts}
            outputs.update(counts, rejected=len(rejected))
            # In this transaction, so that no receipt names an entry that was never committed.
            event = Event(now, Kind.UPLOAD, Point.OUTPUT, context, as_text(inputs | outputs))
            entry = system_chain.enter(service.ledger, connection, event)
            receipt = Receipt(
                contract=envelope.contract,
                envelope=envelope.id,
                batch=batch,
                time=int(now),
                new=stored.new,
                repeated=stored.repeated,
                conflicts=stored.conflicts,
                rejected=rejected,
                ledger_entry=entry.id,
                ledger_hash=entry.hash,
            )
            signed = receipt.sign(service.identity.signing)
            uploads.add_upload(connection, envelope, signed, address=context.request_ip, now=now)
        outputs.update({system_chain.ENTERED: entry.id, "ledger_hash": entry.hash})
    log.log(
        logging.WARNING if rejected or stored.conflicts else logging.INFO,
        "%s: upload of %d lines: %d new, %d repeated, %d conflicts, %d rejected",
        *(envelope.contract, len(texts), *counts.values(), len(rejected)),
    )
    return signed


def _holdings(
    service: Service, envelope: Envelope, plaintext: bytes, allowed: list[str], context: Context
) -> bytes:
    """A stream of a contract that is not the sender's is left out of the answer altogether."""
    query = HoldingsQuery.decode(plaintext)
    with (
        service.trail.action(Kind.SYNC, context, streams=len(query.streams)) as outputs,
        service.database.reading() as connection,
    ):
        named = {stream.contract for stream in query.streams}.intersection(allowed)
        held = {contract: lines.holdings(connection, contract) for contract in named}
        found = {
            stream: held[stream.contract].get(stream, RangeSet())
            for stream in query.streams
            if stream.contract in named
        }
        if query.origin:
            found.update(lines.holdings(connection, envelope.contract, query.origin))
        outputs.update(streams=len(found))
    return encode_holdings(found)


def _fetch(service: Service, plaintext: bytes, allowed: list[str], context: Context) -> bytes:
    wanted = decode_holdings(plaintext)
    if any(stream.contract not in allowed for stream in wanted):
        raise RequestError(403, "those lines belong to another contract")
    count = sum(map(len, wanted.values()))
    if count > MAX_FETCH_LINES:
        raise RequestError(413, f"ask for {MAX_FETCH_LINES} lines at most")
    with (
        service.trail.action(Kind.SYNC, context, wanted=count) as outputs,
        service.database.reading() as connection,
    ):
        texts = list(lines.read_lines(connection, wanted))
        outputs.update(sent=len(texts))
    return join_lines(texts)


def _validate(service: Service, envelope: Envelope, plaintext: bytes, context: Context) -> str:
    """With the contract's password, enrols the caller's key and returns a signed licence."""
    request, name = Validation.decode(plaintext), envelope.contract
    if not envelope.is_signed_by(request.key):
        raise RequestError(401, "the request is not signed by the key that it would enrol")
    with service.database.reading() as connection:
        contract = contracts.find_contract(connection, name)
        known = next((k for k in contracts.keys_of(connection, name) if k.key == request.key), None)
    if known and known.revoked is not None:
        raise RequestError(403, f"key {envelope.sender} is revoked; run: meterd rotate-key")

    # An enrolled server has a limit of its own, so that guesses by others cannot lock it out.
    caller = f"key {envelope.sender}" if known else f"address {context.request_ip}"
    limits = {f"validate {caller}": _GUESSES_PER_CALLER}
    if contract and not known:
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
        if enrolled:
            service.trail.record(Kind.KEY_ADD, Point.OUTPUT, context, key=envelope.sender)
        outputs.update(limit=contract.limit, expires=contract.expires)
    licence = Licence(name, expires=contract.expires, limit=contract.limit)
    return licence.sign(service.identity.signing)
