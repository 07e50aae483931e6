"""What travels inside envelopes: batches of lines, holdings, and the online validation."""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from meterd.errors import FormatError
from meterd.formats.coverage import COVERAGE, LineOrRecord
from meterd.formats.fields import Fields, dump
from meterd.formats.keys import PrivateKey, PublicKey, parse_public_keys
from meterd.formats.line import Stream
from meterd.formats.rangeset import RangeSet

MAX_FETCH_LINES = 2000
_STATEMENT_BYTES_PER_ANSWER = 1 << 20

Holdings = Mapping[Stream, RangeSet]
"""Which counters of which streams somebody holds, or wants."""


def join_lines(lines: Iterable[str]) -> bytes:
    """Lines are Latin-1 here, so that even a damaged one keeps its exact bytes."""
    return "".join(f"{line}\n" for line in lines).encode("latin-1")


def split_lines(plaintext: bytes) -> list[str]:
    return plaintext.decode("latin-1").removesuffix("\n").split("\n") if plaintext else []


def holdings_of(lines: Iterable[LineOrRecord]) -> Holdings:
    runs: dict[Stream, list[tuple[int, int]]] = defaultdict(list)
    for line in lines:
        own = runs[line.stream]
        if own and own[-1][1] + 1 == line.counter:
            own[-1] = (own[-1][0], line.counter)
        else:
            own.append((line.counter, line.counter))
    return {stream: RangeSet.spanning(own) for stream, own in runs.items()}


def holds(holdings: Holdings, line: LineOrRecord) -> bool:
    return line.counter in holdings.get(line.stream, ())


def merged(*many: Holdings) -> Holdings:
    total: dict[Stream, RangeSet] = {}
    for holdings in many:
        for stream, counters in holdings.items():
            total[stream] = total[stream] | counters if stream in total else counters
    return total


def without(holdings: Holdings, other: Holdings) -> Holdings:
    rest = {s: counters - other.get(s, RangeSet()) for s, counters in holdings.items()}
    return {stream: counters for stream, counters in rest.items() if counters}


def without_records(holdings: Holdings) -> Holdings:
    return {stream: counters for stream, counters in holdings.items() if stream.type != COVERAGE}


def holdings_digest(streams: Iterable[str]) -> str:
    """Each stream is written as `contract|instance|type|counters`."""
    listed = sorted([text for text in streams if text[-1] != "|"])
    return hashlib.sha256("\n".join(listed).encode()).hexdigest()


def statement_id(signed: str) -> str:
    """A short name for a signed statement, by which a caller says that it has that one."""
    return hashlib.sha256(signed.encode()).hexdigest()[:16]


def statements_lacking(held: Iterable[str], statements: Iterable[str]) -> tuple[str, ...]:
    """The first of `statements` whose ids are not in `held`: as many as suit one answer."""
    ids, found, size = set(held), list[str](), 0
    for signed in statements:
        if statement_id(signed) not in ids:
            size += len(signed)
            if found and size > _STATEMENT_BYTES_PER_ANSWER:
                break
            found.append(signed)
    return tuple(found)


def dump_holdings(holdings: Holdings) -> list[dict[str, str]]:
    return [{**s._asdict(), "counters": str(counters)} for s, counters in holdings.items()]


def read_holdings(fields: Fields, name: str) -> Holdings:
    return {
        Stream(*(item.get(part, str) for part in Stream._fields)): RangeSet.parse(
            item.get("counters", str)
        )
        for item in fields.objects(name)
    }


def encode_holdings(holdings: Holdings) -> bytes:
    return dump({"streams": dump_holdings(holdings)}).encode()


def decode_holdings(plaintext: bytes) -> Holdings:
    return read_holdings(Fields.parse(plaintext, "a list of streams"), "streams")


@dataclass(frozen=True)
class Origin:
    """A filter on a contract's streams, by the keys and the MAC that wrote them. None means any."""

    keys: tuple[str, ...] | None = None
    mac: str | None = None

    @classmethod
    def read(cls, fields: Fields) -> "Origin":
        keys = None if fields.optional("keys", list) is None else tuple(fields.many("keys", str))
        return cls(keys, fields.optional("mac", str))


@dataclass(frozen=True)
class Summary:
    """The `holdings_digest` of all that a caller holds, and where those streams came from."""

    digest: str
    origin: Origin


@dataclass(frozen=True)
class HoldingsQuery:
    """A question to the receiver: which counters does it hold of these streams?

    With `origin`, it also asks about any other streams from that origin. Version 0.1 neither sends
    nor reads the fields after that one.
    """

    streams: Holdings
    origin: Origin | None = None
    coverage: bool = False
    """Whether the caller takes coverage records. If not, it is told of none."""
    summary: Summary | None = None
    """Asks whether the receiver holds just the same, which saves listing the streams."""
    statements: tuple[str, ...] | None = None
    """Asks for the statements other than those with these ids."""

    def encode(self) -> bytes:
        fields: dict[str, object] = {
            "streams": dump_holdings(self.streams),
            "origin": self.origin and vars(self.origin),
        }
        if self.coverage:
            fields["coverage"] = True
        if self.summary:
            fields["summary"] = {"digest": self.summary.digest, **vars(self.summary.origin)}
        if self.statements is not None:
            fields["statements"] = self.statements
        return dump(fields).encode()

    @classmethod
    def decode(cls, plaintext: bytes) -> "HoldingsQuery":
        what = "a holdings query"
        fields = Fields.parse(plaintext, what)
        origin = summary = statements = None
        if (given := fields.optional("origin", dict)) is not None:
            origin = Origin.read(Fields(given, what))
        if (given := fields.optional("summary", dict)) is not None:
            inner = Fields(given, what)
            summary = Summary(inner.get("digest", str), Origin.read(inner))
        if fields.optional("statements", list) is not None:
            statements = tuple(fields.many("statements", str))
        coverage = bool(fields.optional("coverage", bool))
        return cls(read_holdings(fields, "streams"), origin, coverage, summary, statements)


@dataclass(frozen=True)
class HoldingsAnswer:
    """The answer to a `HoldingsQuery`. Version 0.1 neither sends nor reads more than `streams`."""

    streams: Holdings
    coverage: bool = False
    """Whether the receiver takes coverage records."""
    same: bool = False
    """Whether it holds just what the query's summary stands for."""
    statements: tuple[str, ...] = ()

    def encode(self) -> bytes:
        optional = {"coverage": self.coverage, "same": self.same, "statements": self.statements}
        given = {name: value for name, value in optional.items() if value}
        return dump({"streams": dump_holdings(self.streams), **given}).encode()

    @classmethod
    def decode(cls, plaintext: bytes) -> "HoldingsAnswer":
        fields = Fields.parse(plaintext, "a list of streams")
        return cls(
            read_holdings(fields, "streams"),
            bool(fields.optional("coverage", bool)),
            bool(fields.optional("same", bool)),
            tuple(fields.many("statements", str)) if fields.optional("statements", list) else (),
        )


@dataclass(frozen=True)
class Validation:
    """A request for the licence, which also enrols `key`.

    The envelope's own key may be in a DEBUG log, so the password is wrapped separately: its SHA-256
    is encrypted for the receiver, with a label that ties it to this contract and this key.
    """

    key: PublicKey
    proof: bytes

    @classmethod
    def prove(
        cls, contract: str, password: str, key: PublicKey, receiver: PublicKey
    ) -> "Validation":
        return cls(key, receiver.wrap(password_digest(password), _label(contract, key)))

    def digest(self, contract: str, receiver: PrivateKey) -> bytes:
        return receiver.unwrap(self.proof, _label(contract, self.key))

    def encode(self) -> bytes:
        encoded = {"key": self.key.der, "proof": self.proof}
        return dump({name: base64.b64encode(v).decode() for name, v in encoded.items()}).encode()

    @classmethod
    def decode(cls, plaintext: bytes) -> "Validation":
        fields = Fields.parse(plaintext, "a validation")
        try:
            proof = base64.b64decode(fields.get("proof", str), validate=True)
        except ValueError:
            raise FormatError('not a validation: "proof" is malformed') from None
        return cls(parse_public_keys(fields.get("key", str))[0], proof)


def password_digest(password: str) -> bytes:
    return hashlib.sha256(password.encode(errors="surrogateescape")).digest()


def _label(contract: str, key: PublicKey) -> bytes:
    return f"meterd validation\n{contract}\n{key.fingerprint}".encode()
