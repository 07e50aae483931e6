"""Answers the calls of the upload protocol.

A call is authenticated by its envelope's signature before its body is decrypted. Only the calls of
`enrolment` may come from an unknown key, and they need a secret instead. An upload's lines, ledger
entry and receipt are committed in one transaction, and an envelope that is sent again gets its
first receipt. Everything here blocks, and nothing depends on an HTTP server.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from meterd.errors import FormatError
from meterd.formats.envelope import Call, Envelope
from meterd.formats.messages import (
    MAX_FETCH_LINES,
    HoldingsAnswer,
    HoldingsQuery,
    decode_holdings,
    join_lines,
    split_lines,
    statements_lacking,
    without_records,
)
from meterd.formats.rangeset import RangeSet
from meterd.formats.receipt import Receipt, Rejection, batch_digest
from meterd.ledger import system_chain
from meterd.receiver import enrolment
from meterd.receiver.context import Service
from meterd.receiver.errors import RequestError
from meterd.receiver.store import contracts, lines, uploads
from meterd.receiver.store.attempts import note_health_check
from meterd.receiver.store.delivery import statements_for
from meterd.trail.events import Context, Event, Kind, Point, as_text

log = logging.getLogger("meterd.receiver.calls")

MAX_UPLOAD_LINES = 20_000


@dataclass(frozen=True)
class Answer:
    """The body and headers of a reply to a call."""

    body: bytes
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Sender:
    """An authenticated key."""

    allowed: list[str] = field(default_factory=list)
    """The contracts that it may act for: a renewal leaves it with two."""
    synced: list[str] = field(default_factory=list)
    """Those that one sync covers. A relay syncs each of its contracts by itself."""
    keys: dict[str, list[contracts.ContractKey]] = field(default_factory=dict)
    """For an upload, every key of each allowed contract."""


def answer(
    service: Service, call: Call, headers: Mapping[str, str], body: bytes, context: Context
) -> Answer:
    """Raises RequestError, or StorageError."""
    try:
        envelope = Envelope.parse(call, headers, body)
        context = replace(context, tenant_identification=envelope.contract, user_id=envelope.sender)
        # A new server's key is not known yet: a password or an invitation authenticates it.
        enrols = call in (Call.VALIDATE, Call.JOIN)
        sender = _Sender() if enrols else _authenticate(service, envelope)
        plaintext, keys = envelope.open(service.identity.wrapping, service.checker.decrypt)
        match call:
            case Call.UPLOAD:
                return Answer(_upload(service, envelope, plaintext, sender, context).encode())
            case Call.HOLDINGS:
                reply = _holdings(service, envelope, plaintext, sender, context)
            case Call.FETCH:
                reply = _fetch(service, plaintext, sender.allowed, context)
            case Call.VALIDATE:
                reply = enrolment.validate(service, envelope, plaintext, context).encode()
            case Call.JOIN:
                reply = enrolment.join(service, envelope, plaintext, context).encode()
    except FormatError as error:
        raise RequestError(400, f"the request is {error}") from None
    reply_headers, reply_body = envelope.seal_reply(keys, reply)
    return Answer(reply_body, reply_headers)


def _authenticate(service: Service, envelope: Envelope) -> _Sender:
    contract, sender = envelope.contract, envelope.sender
    with service.database.reading() as connection:
        keys = contracts.keys_of(connection, contract)
        known = next((item for item in keys if item.key.fingerprint == sender), None)
        if known is None:
            # One answer for both, so that a stranger cannot learn which contracts exist.
            raise RequestError(
                403,
                f'unknown key {sender}, or unknown contract "{contract}"; '
                "check <contract_id> with the vendor, and send the vendor rsa_public_key.txt",
            )
        if not envelope.is_signed_by(known.key):
            raise RequestError(401, f"the request is not as key {sender} signed it")
        if known.revoked is not None:
            raise RequestError(403, f"key {sender} is revoked; run: meterd rotate-key")
        allowed = contracts.contracts_of(connection, sender)
        signers = {
            name: keys if name == contract else contracts.keys_of(connection, name)
            for name in (allowed if envelope.call is Call.UPLOAD else ())
        }
    return _Sender(allowed, [contract] if known.relay else allowed, signers)


def _upload(
    service: Service, envelope: Envelope, plaintext: bytes, sender: _Sender, context: Context
) -> str:
    if plaintext.count(b"\n") > MAX_UPLOAD_LINES:
        raise RequestError(413, f"a batch may hold {MAX_UPLOAD_LINES} lines at most")
    texts, batch = split_lines(plaintext), batch_digest(plaintext)
    inputs = {"lines": len(texts), "batch": batch, "trail": envelope.trail}
    with service.trail.action(Kind.UPLOAD, context, **inputs) as outputs:
        checked = service.checker.check(texts, sender.keys)
        rejected = tuple(Rejection(at + 1, reason) for at, reason in checked.rejected.items())
        with service.database.writing() as connection:
            contracts.lock_contracts(connection, sender.allowed)
            if earlier := uploads.find_receipt(connection, envelope):
                outputs.update(replayed=True)
                return earlier
            now = service.clock.now()
            stored = lines.add_runs(connection, checked.runs, now=now)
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
    service: Service, envelope: Envelope, plaintext: bytes, sender: _Sender, context: Context
) -> bytes:
    """A stream of a contract that is not the sender's is left out of the answer altogether."""
    query = HoldingsQuery.decode(plaintext)
    if query == HoldingsQuery({}):
        return _answer_check(service)
    with (
        service.trail.action(Kind.SYNC, context, streams=len(query.streams)) as outputs,
        service.database.reading() as connection,
    ):
        named = {stream.contract for stream in query.streams}.intersection(sender.allowed)
        held = {contract: lines.holdings(connection, contract) for contract in named}
        found = {
            stream: held[stream.contract].get(stream, RangeSet())
            for stream in query.streams
            if stream.contract in named
        }
        if query.origin:
            found.update(lines.holdings(connection, envelope.contract, query.origin))
        streams = found if query.coverage else without_records(found)
        same = query.summary and lines.holds_the_same(connection, sender.synced, query.summary)
        lacking: tuple[str, ...] = ()
        if query.statements is not None:
            signed = (text for name in sender.synced for text in statements_for(connection, name))
            lacking = statements_lacking(query.statements, signed)
        outputs.update(streams=len(streams), same=same, statements=len(lacking) or None)
    return HoldingsAnswer(streams, coverage=True, same=bool(same), statements=lacking).encode()


def _answer_check(service: Service) -> bytes:
    """An empty query asks whether an upload would be stored, which only a write can show.

    It reveals nothing, and a site's monitor may send one a minute, so it stays off the trail.
    """
    with service.database.writing() as connection:
        note_health_check(connection, now=service.clock.now())
    return HoldingsAnswer({}, coverage=True).encode()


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
