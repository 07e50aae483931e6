"""The real receiver's logic in this process, and a network to it that fails on cue."""

import contextlib
import sqlite3
from dataclasses import replace
from email.utils import formatdate
from functools import cache
from unittest import mock

from cryptography.hazmat.primitives.asymmetric import rsa

from meterd.db.database import Database
from meterd.errors import StorageError, UploadError
from meterd.formats import coverage
from meterd.formats.envelope import Call, Envelope
from meterd.formats.keys import PrivateKey
from meterd.formats.messages import HoldingsAnswer, encode_holdings
from meterd.formats.receipt import Receipt, batch_digest
from meterd.receiver import handlers
from meterd.receiver.context import Identity, Service
from meterd.receiver.errors import RequestError
from meterd.receiver.store import contracts, delivery, lines, uploads
from meterd.trail.events import Context
from meterd.upload.transport import Reply
from tests.support.lines import CONTRACT, key

FAULTS = (
    "request lost",
    "reply lost",
    "request doubled",
    "request damaged",
    "reply damaged",
    "reply replayed",
    "receipt forged",
    "database fails",
    "200",
    "302",
    "413",
    "429",
    "500",
)


@cache
def small_identity(name="vendor"):
    """The shortest keys that a receiver may have, which are three times as quick."""
    return Identity(*(PrivateKey(rsa.generate_private_key(65537, 2048)) for _ in range(2)))


class Receiver:
    def __init__(self, location, clock):
        self._location = location
        self.service = Service(Database(location), small_identity(), clock=clock)
        self.keys = self.service.identity.public

    def add_contract(self, *keys, contract=CONTRACT, **terms):
        with self.service.database.writing() as connection:
            contracts.add_contract(connection, contract, now=0)
            if terms:
                contracts.change_contract(connection, contract, **terms)
            for public in keys:
                contracts.add_key(connection, contract, public, now=0)

    def add(self, *signed):
        genuine = [lines.VerifiedLine(line, key().public.fingerprint) for line in signed]
        with self.service.database.writing() as connection:
            lines.add_lines(connection, genuine)

    def stored(self, contract=CONTRACT):
        with self.service.database.reading() as connection:
            return list(lines.all_lines(connection, contract))

    def records(self, contract=CONTRACT):
        with self.service.database.reading() as connection:
            return list(lines.all_records(connection, contract))

    def add_statement(self, signed, contract=CONTRACT):
        """As a relay would hold it, so that any text will do."""
        with self.service.database.writing() as connection:
            delivery.add_relayed_statement(connection, contract, signed)

    def backup(self):
        copy = sqlite3.connect(":memory:")
        with contextlib.closing(sqlite3.connect(self._location)) as live:
            live.backup(copy)
        return copy

    def restore(self, backup):
        with contextlib.closing(sqlite3.connect(self._location)) as live:
            live.execute("PRAGMA synchronous=OFF")
            backup.backup(live)

    def answer(self, call, headers, body, address="192.0.2.1", *, failing=False):
        if failing:
            with mock.patch.object(uploads, "add_upload", side_effect=StorageError("disk full")):
                return self.answer(call, headers, body, address)
        ours = {"meterd-receiver": "1", "date": formatdate(self.service.clock.now(), usegmt=True)}
        try:
            answer = handlers.answer(self.service, call, headers, body, Context(request_ip=address))
        except RequestError as refusal:
            wait = {"retry-after": str(refusal.retry_after)} if refusal.retry_after else {}
            return Reply(refusal.status, ours | wait, str(refusal).encode())
        except StorageError:
            return Reply(503, ours, b"the database failed")
        return Reply(200, ours | {n.lower(): v for n, v in answer.headers.items()}, answer.body)


class Wire:
    """A `Transport`. `faults` maps the number of a call to one of `FAULTS`."""

    def __init__(self, receiver, faults=(), *, address="192.0.2.1"):
        self.faults = dict(faults)
        self.requests = []
        self._receiver, self._address = receiver, address
        self._replies = {}

    @property
    def calls(self):
        return [envelope.call for envelope in self.requests]

    async def post(self, url, headers, body):
        call = Call(url.rpartition("/")[2])
        fault = self.faults.pop(len(self.requests), None)
        self.requests.append(Envelope.parse(call, headers, body))
        if fault == "request lost":
            raise UploadError("the connection was refused")
        if fault and fault.isdecimal():
            return Reply(int(fault), {"retry-after": "120"} if fault == "429" else {}, b"<html>")
        if fault == "reply replayed":
            return self._replies.get(call, Reply(200, {}, b""))
        if fault == "receipt forged":
            return Reply(200, {"meterd-receiver": "1"}, self._forged(self.requests[-1]))
        if fault == "request doubled":
            self._receiver.answer(call, headers, body, self._address)
        sent = _damaged(body) if fault == "request damaged" else body
        reply = self._replies[call] = self._receiver.answer(
            call, headers, sent, self._address, failing=fault == "database fails"
        )
        if fault == "reply lost":
            raise UploadError("no answer came in time")
        return replace(reply, body=_damaged(reply.body)) if fault == "reply damaged" else reply

    def _forged(self, envelope):
        """Right in everything but its signer."""
        plaintext, _ = envelope.open(self._receiver.service.identity.wrapping)
        count = plaintext.count(b"\n")
        receipt = Receipt(CONTRACT, envelope.id, batch_digest(plaintext), 0, count, 0, 0)
        return receipt.sign(key("forger")).encode()


def _damaged(body):
    middle = len(body) // 2
    return body[:middle] + bytes([body[middle] ^ 1]) + body[middle + 1 :]


class ReleasedReceiver:
    """Makes a `Receiver` answer as version 0.1 does, which knows nothing of coverage records."""

    def __init__(self, receiver):
        self._receiver, self.service = receiver, receiver.service

    def answer(self, *args, **options):
        with (
            mock.patch.object(coverage, "looks_like_record", return_value=False),
            mock.patch.object(
                HoldingsAnswer, "encode", lambda answer: encode_holdings(answer.streams)
            ),
        ):
            return self._receiver.answer(*args, **options)
