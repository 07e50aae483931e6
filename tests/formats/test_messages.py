import base64
import hashlib
import json

import pytest

from meterd.errors import FormatError
from meterd.formats.keys import Crypto
from meterd.formats.line import Stream
from meterd.formats.messages import (
    HoldingsAnswer,
    HoldingsQuery,
    Origin,
    Summary,
    Validation,
    decode_holdings,
    encode_holdings,
    holdings_digest,
    holdings_of,
    holds,
    join_lines,
    merged,
    password_digest,
    split_lines,
    statements_lacking,
    without,
    without_records,
)
from meterd.formats.rangeset import RangeSet
from tests.support.lines import CONTRACT, key, line

RECEIVER = key("receiver", Crypto.MODERN)
STREAMS = '[{"contract":"ACME-2026","instance":"a","type":"S","counters":"1-3,5"}]'


def held(**counters):
    return {Stream(CONTRACT, name, "S"): RangeSet.parse(text) for name, text in counters.items()}


@pytest.mark.parametrize(
    ("lines", "plaintext"), [([], b""), (["a b", "", "\xff\r"], b"a b\n\n\xff\r\n")]
)
def test_a_batch_keeps_the_exact_bytes_of_its_lines(lines, plaintext):
    assert join_lines(lines) == plaintext
    assert split_lines(plaintext) == lines


def test_holdings_are_the_counters_of_each_stream_in_any_order():
    lines = [line(n, instance="a") for n in (7, 8, 9, 8, 1, 3, 4, 3)] + [line(2, instance="b")]
    assert holdings_of(lines) == held(a="1,3-4,7-9", b="2")


def test_a_line_is_held_only_under_its_own_stream_and_counter():
    assert holds(held(a="2"), line(2, instance="a"))
    assert not holds(held(a="2"), line(3, instance="a"))
    assert not holds(held(a="2"), line(2, instance="b"))
    assert not holds(held(a="2"), line(2, instance="a", type="M"))


def test_holdings_are_added_and_subtracted_stream_by_stream():
    assert merged(held(a="1-2", b="1"), held(a="3", c="9")) == held(a="1-3", b="1", c="9")
    assert without(held(a="1-3", b="1", c="9"), held(a="2", b="1", d="9")) == held(a="1,3", c="9")


def test_holdings_are_written_as_the_protocol_says():
    plaintext = f'{{"streams":{STREAMS}}}'.encode()
    assert encode_holdings(held(a="1-3,5")) == plaintext
    assert decode_holdings(plaintext) == held(a="1-3,5")


@pytest.mark.parametrize(
    ("origin", "written"),
    [
        (None, "null"),
        (Origin(), '{"keys":null,"mac":null}'),
        (Origin((), ""), '{"keys":[],"mac":""}'),
        (Origin(("k1", "k2"), "m"), '{"keys":["k1","k2"],"mac":"m"}'),
    ],
)
def test_a_query_is_written_as_the_protocol_says(origin, written):
    query = HoldingsQuery(held(a="1-3,5"), origin)
    plaintext = f'{{"streams":{STREAMS},"origin":{written}}}'.encode()
    assert query.encode() == plaintext
    assert HoldingsQuery.decode(plaintext) == query


@pytest.mark.parametrize(
    ("decode", "plaintext", "cause"),
    [
        (decode_holdings, b"[]", "not a list of streams$"),
        (HoldingsQuery.decode, b"\xff", "not a holdings query$"),
        (HoldingsQuery.decode, b'{"origin":{"keys":[1]}}', 'not a holdings query: "keys"'),
        (HoldingsQuery.decode, b'{"summary":{}}', 'not a holdings query: "digest"'),
        (HoldingsAnswer.decode, b"[]", "not a list of streams$"),
        (Validation.decode, b"", "not a validation$"),
        (Validation.decode, b'{"proof":"AA!AA"}', '"proof" is malformed'),
    ],
)
def test_a_malformed_message_is_refused_by_name(decode, plaintext, cause):
    with pytest.raises(FormatError, match=cause):
        decode(plaintext)


def test_a_validation_carries_the_passwords_hash_for_the_receiver_alone():
    plaintext = Validation.prove(CONTRACT, "sésame", key().public, RECEIVER.public).encode()
    fields = {name: base64.b64decode(value) for name, value in json.loads(plaintext).items()}
    label = f"meterd validation\n{CONTRACT}\n{key().public.fingerprint}".encode()
    digest = hashlib.sha256("sésame".encode()).digest()
    assert (fields["key"], RECEIVER.unwrap(fields["proof"], label)) == (key().public.der, digest)
    assert Validation.decode(plaintext).digest(CONTRACT, RECEIVER) == digest


def test_a_proof_serves_no_other_contract_or_key():
    validation = Validation.prove(CONTRACT, "sesame", key().public, RECEIVER.public)
    with pytest.raises(FormatError):
        validation.digest("OTHER", RECEIVER)
    with pytest.raises(FormatError):
        Validation(key("other").public, validation.proof).digest(CONTRACT, RECEIVER)


def test_a_password_that_is_not_utf8_keeps_its_bytes():
    assert password_digest("s\udce9same") == hashlib.sha256(b"s\xe9same").digest()


def test_records_can_be_left_out_of_holdings():
    records = {Stream(CONTRACT, "a", "C"): RangeSet.parse("3")}
    assert without_records(held(a="1") | records) == held(a="1")


def test_the_digest_of_holdings_ignores_order_and_streams_without_counters():
    streams = ["c|b|S|2", "c|empty|S|", "c|a|S|1-3"]
    assert holdings_digest(streams) == hashlib.sha256(b"c|a|S|1-3\nc|b|S|2").hexdigest()


@pytest.mark.parametrize(
    ("sizes", "count"), [([2 << 20, 1], 1), ([1 << 19, 1 << 19], 2), ([1 << 19, 1 << 19, 1, 0], 2)]
)
def test_an_answer_has_the_first_statements_lacking_up_to_a_megabyte_but_at_least_one(sizes, count):
    statements = [letter * size for letter, size in zip("abcd", sizes, strict=False)]
    held_id = hashlib.sha256(b"held").hexdigest()[:16]
    assert statements_lacking([held_id], ["held", *statements]) == tuple(statements[:count])


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        (HoldingsQuery({}, statements=()), '"origin":null,"statements":[]'),
        (
            HoldingsQuery({}, None, True, Summary("d", Origin(("k",), "m")), ("id",)),
            '"origin":null,"coverage":true,"summary":{"digest":"d","keys":["k"],"mac":"m"},'
            '"statements":["id"]',
        ),
        (HoldingsAnswer({}, coverage=True), '"coverage":true'),
        (HoldingsAnswer({}, same=True, statements=("text",)), '"same":true,"statements":["text"]'),
    ],
)
def test_the_fields_that_version_0_1_lacks_are_written_only_when_they_are_used(message, fields):
    plaintext = f'{{"streams":[],{fields}}}'.encode()
    assert message.encode() == plaintext
    assert type(message).decode(plaintext) == message
