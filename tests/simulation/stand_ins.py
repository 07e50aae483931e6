"""Keys and a receiver that cost next to nothing, so that the soak can play many schedules.

The soak is about what a site does to its disk. The shorter schedules in `test_promise.py` use real
keys and the real receiver, and play some of the soak's schedules too.
"""

import hashlib
from dataclasses import dataclass
from types import SimpleNamespace

from meterd.errors import FormatError, StorageError
from meterd.formats.coverage import Record, parse_line_or_record
from meterd.formats.envelope import Call, Envelope
from meterd.formats.keys import Crypto, ReceiverKeys
from meterd.formats.messages import (
    HoldingsAnswer,
    HoldingsQuery,
    decode_holdings,
    holdings_digest,
    holdings_of,
    holds,
    join_lines,
    split_lines,
    statements_lacking,
)
from meterd.formats.rangeset import RangeSet
from meterd.formats.receipt import Receipt, batch_digest
from meterd.upload.transport import Reply


@dataclass(frozen=True)
class HashKey:
    """Both halves of a key. It signs with a plain hash, and hides nothing."""

    fingerprint: str
    bits = 1024
    crypto = Crypto.MODERN

    @property
    def public(self):
        return self

    def sign(self, data):
        return hashlib.blake2b(data, key=self.fingerprint.encode()).digest() * 2

    def verifies(self, signature, data):
        return signature == self.sign(data)

    def wrap(self, secret, label=None):
        return secret

    unwrap = wrap


class MemoryReceiver:
    """As `tests.support.wire.Receiver`, for one site. Any line that it would reject is a fault."""

    def __init__(self, site_key, clock):
        self._key, self._site_key, self._clock = HashKey("f" * 32), site_key, clock
        self._held, self._receipts, self._statements = {}, {}, []
        self.keys = ReceiverKeys(self._key, self._key)
        self.service = SimpleNamespace(
            identity=SimpleNamespace(wrapping=self._key), close=lambda: None
        )

    def add(self, *signed):
        self._held.update((line.text, line) for line in signed)

    def add_statement(self, signed):
        self._statements.append(signed)

    def stored(self):
        return [text for text, line in self._held.items() if not isinstance(line, Record)]

    def records(self):
        return [text for text, line in self._held.items() if isinstance(line, Record)]

    def backup(self):
        return dict(self._held), dict(self._receipts)

    def restore(self, backup):
        self._held, self._receipts = map(dict, backup)

    def answer(self, call, headers, body, address=None, *, failing=False):
        try:
            envelope = Envelope.parse(call, headers, body)
            plaintext, keys = envelope.open(self._key)
            if call is Call.UPLOAD:
                return Reply(200, {}, self._upload(envelope, plaintext, failing).encode())
        except (FormatError, StorageError) as error:
            return Reply(400, {"meterd-receiver": "1"}, str(error).encode())
        reply = self._holdings(plaintext) if call is Call.HOLDINGS else self._fetch(plaintext)
        headers, body = envelope.seal_reply(keys, reply)
        return Reply(200, {name.lower(): value for name, value in headers.items()}, body)

    def _upload(self, envelope, plaintext, failing):
        if failing:
            raise StorageError("disk full")
        if envelope.id not in self._receipts:
            texts = split_lines(plaintext)
            new = [text for text in dict.fromkeys(texts) if text not in self._held]
            try:
                lines = list(map(parse_line_or_record, new))
            except FormatError as error:
                raise AssertionError(f"a damaged line was sent: {error}") from None
            assert all(line.signer([self._site_key]) for line in lines), "a bad signature was sent"
            self.add(*lines)
            names = envelope.contract, envelope.id, batch_digest(plaintext)
            receipt = Receipt(*names, int(self._clock.now()), len(new), len(texts) - len(new), 0)
            self._receipts[envelope.id] = receipt.sign(self._key)
        return self._receipts[envelope.id]

    def _holdings(self, plaintext):
        query = HoldingsQuery.decode(plaintext)
        held = holdings_of(self._held.values()) if query.summary or query.origin else {}
        digest = query.summary and holdings_digest("|".join((*s, str(held[s]))) for s in held)
        asks = query.statements is not None
        return HoldingsAnswer(
            dict.fromkeys(query.streams, RangeSet()) | held if query.origin else {},
            coverage=True,
            same=bool(digest and digest == query.summary.digest),
            statements=statements_lacking(query.statements, self._statements) if asks else (),
        ).encode()

    def _fetch(self, plaintext):
        wanted = decode_holdings(plaintext)
        return join_lines(text for text, line in self._held.items() if holds(wanted, line))
