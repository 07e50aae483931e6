"""Receipts and licences: one line of JSON, a pipe, and the receiver's signature."""

import base64
import json
from datetime import date

import pytest

from meterd.errors import FormatError
from meterd.formats.licence import Licence, normal_mac
from meterd.formats.receipt import Receipt, Rejection, batch_digest
from tests.support.clock import MARCH_5
from tests.support.lines import MAC, key

RECEIPT = Receipt("A|B", "e", "b", 9, 3, 2, 1, (Rejection(4, "cut short"),), "entry", "hash")
RECEIPT_JSON = (
    '{"meterd":"receipt","version":1,"contract":"A|B","envelope":"e","batch":"b","time":9,"new":3,'
    '"repeated":2,"conflicts":1,"rejected":[{"line":4,"reason":"cut short"}],'
    '"ledger_entry":"entry","ledger_hash":"hash"}'
)
LICENCE = Licence("ACME", MAC, date(2026, 3, 5), 500, audit_logs_required=False)
LICENCE_JSON = (
    '{"meterd":"licence","version":1,"contract":"ACME","mac":"02:42:AC:11:00:02",'
    '"expires":"2026-03-05","limit":500,"audit_logs_required":false}'
)


def signed(content, **changes):
    if changes:
        content = json.dumps(json.loads(content) | changes)
    return f"{content}|{base64.b64encode(key().sign(content.encode())).decode()}"


@pytest.mark.parametrize(("value", "content"), [(RECEIPT, RECEIPT_JSON), (LICENCE, LICENCE_JSON)])
def test_a_statement_is_written_and_read_with_every_field(value, content):
    assert value.sign(key()) == signed(content)
    assert type(value).read(f" {signed(content)}\r\n", key().public) == value


@pytest.mark.parametrize("value", [Receipt("A", "e", "b", 9, 3, 2, 1), Licence("ACME")])
def test_optional_fields_may_be_null(value):
    assert type(value).read(value.sign(key()), key().public) == value


def test_a_field_from_a_later_release_is_ignored():
    assert Receipt.read(signed(RECEIPT_JSON, colour="red"), key().public) == RECEIPT


def test_a_statement_that_was_altered_is_refused():
    text = signed(RECEIPT_JSON)
    for altered in (text.replace('"new":3', '"new":4'), text[:-1], f"{text[:-9]}!{text[-9:]}"):
        with pytest.raises(FormatError, match="did not sign"):
            Receipt.read(altered, key().public)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"meterd": "licence"}, "not a receipt$"),
        ({"version": 2}, "later version"),
        ({"new": True}, 'not a receipt: "new" is'),
        ({"new": "3"}, '"new" is'),
        ({"new": None}, '"new" is'),
        ({"contract": "Ä"}, '"contract" is'),
        ({"contract": "A\nB"}, '"contract" is'),
        ({"ledger_hash": 7}, '"ledger_hash" is'),
        ({"rejected": [4]}, "not a receipt$"),
    ],
)
def test_a_signed_statement_of_the_wrong_form_is_refused_with_its_cause(changes, cause):
    with pytest.raises(FormatError, match=cause):
        Receipt.read(signed(RECEIPT_JSON, **changes), key().public)


@pytest.mark.parametrize("content", ["", "[]", "{", "[" * 5000], ids=len)
def test_text_that_is_no_json_object_is_no_statement(content):
    with pytest.raises(FormatError, match=r"not a receipt$"):
        Receipt.read(signed(content), key().public)


def test_a_batch_is_named_by_its_sha256():
    # The example in FIPS 180.
    digest = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    assert batch_digest(b"abc") == digest


def test_a_licence_that_a_mail_program_folded_is_read():
    text = signed(LICENCE_JSON)
    assert Licence.read(f"{text[:70]} \n\t{text[70:200]}\n{text[200:]}", key().public) == LICENCE


@pytest.mark.parametrize("changes", [{"mac": "02:42"}, {"expires": "2026-02-30"}])
def test_a_licence_with_an_impossible_mac_or_day_is_refused(changes):
    with pytest.raises(FormatError, match="its MAC or its expiry"):
        Licence.read(signed(LICENCE_JSON, **changes), key().public)


def test_a_licence_is_valid_to_the_end_of_its_last_day_in_utc(far_from_utc):
    assert not LICENCE.has_expired(MARCH_5 + 86399)
    assert LICENCE.has_expired(MARCH_5 + 86400)
    assert not Licence("ACME").has_expired(MARCH_5)


@pytest.mark.parametrize("text", ["02-42-ac-11-00-02", "0242.ac11.0002", "02 42 AC 11 00 02", MAC])
def test_a_mac_has_one_spelling(text):
    assert normal_mac(text) == MAC
