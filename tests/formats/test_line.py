import base64
import string
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meterd.formats.keys import Crypto
from meterd.formats.line import (
    LineError,
    Reason,
    is_contract_id,
    parse_line,
    split_plain_line,
    split_plain_lines,
)
from tests.support.clock import MARCH_5
from tests.support.lines import key, line
from tests.support.openssl import openssl, signed_by_openssl

CONTENT = "ACME-2026|02:42:AC:11:00:02|S|9f1c0e7a5b3d4c21|2026-03-05 10:20:00 UTC|1234.57|42"
SIGNATURE = base64.b64encode(bytes(range(128))).decode()
TEXT = f"{CONTENT}|{SIGNATURE}"
STAMP = MARCH_5 + 10 * 3600 + 20 * 60
SCHEMES = [(Crypto.CLASSIC, "sha1"), (Crypto.MODERN, "sha256")]


def reason_for(text):
    with pytest.raises(LineError) as raised:
        parse_line(text)
    return raised.value.reason


def private_file(folder, crypto=Crypto.CLASSIC):
    (folder / "key.pem").write_text(key(crypto=crypto).pem())
    return folder / "key.pem"


@pytest.mark.parametrize(("crypto", "digest"), SCHEMES)
def test_our_line_is_the_one_that_openssl_signs(tmp_path, crypto, digest):
    ours = line(42, "1234.57", stamp=STAMP, signer=key(crypto=crypto))
    assert ours.text == signed_by_openssl(CONTENT, private_file(tmp_path, crypto), digest)


@pytest.mark.parametrize(("crypto", "digest"), SCHEMES)
def test_openssl_verifies_our_line_with_the_public_key_file(tmp_path, crypto, digest):
    content, _, signature = line(1, signer=key(crypto=crypto)).text.rpartition("|")
    (tmp_path / "pub").write_text(key(crypto=crypto).public.pem())
    (tmp_path / "sig").write_bytes(base64.b64decode(signature))
    options = ["-verify", tmp_path / "pub", "-signature", tmp_path / "sig"]
    assert openssl("dgst", f"-{digest}", *options, given=content.encode()) == b"Verified OK\n"


@pytest.mark.parametrize("crypto", Crypto)
@pytest.mark.parametrize("digest", ["md5", "sha1", "sha256"])
def test_the_key_alone_picks_the_hash(tmp_path, crypto, digest):
    found = parse_line(signed_by_openssl(CONTENT, private_file(tmp_path, crypto), digest))
    signer = found.signer([key("other").public, key(crypto=crypto).public])
    assert signer == (key(crypto=crypto).public if (crypto, digest) in SCHEMES else None)


def test_every_field_is_read():
    found = parse_line(TEXT)
    assert found[:4] == ("ACME-2026", "02:42:AC:11:00:02", "S", "9f1c0e7a5b3d4c21")
    assert (found.stamp, found.average, found.counter) == (STAMP, Decimal("1234.57"), 42)
    assert (found.content, found.signature) == (CONTENT, bytes(range(128)))


@pytest.mark.parametrize(
    ("ours", "theirs", "field", "value"),
    [
        ("|S|", "|M|", "type", "M"),
        ("02:42:AC:11:00:02", "", "mac", ""),
        ("02:42:AC:11:00:02", "02-42-ac-11-00-02", "mac", "02-42-ac-11-00-02"),
        ("1234.57", "7", "average", 7),
        ("1234.57", "0.3333333333333333", "average", Decimal("0.3333333333333333")),
        ("|42|", "|0|", "counter", 0),
        ("2026-03-05 10:20:00", "2024-02-29 00:00:41", "stamp", 1709164841),
    ],
)
def test_other_products_spellings_are_read(ours, theirs, field, value):
    assert getattr(parse_line(TEXT.replace(ours, theirs)), field) == value


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("ACME-2026", ""),
        ("ACME-2026", "ÄCME"),
        ("ACME-2026", "A" * 129),
        ("|S|", "|X|"),
        ("|S|", "|S|extra|"),
        ("03-05", "02-29"),
        ("03-05", "13-05"),
        ("2026-03", "0000-03"),
        ("10:20:00", "24:00:00"),
        (" UTC", " CET"),
        *(("1234.57", bad) for bad in ["", "-1", "NaN", "1e9", "1,5", "１２", "1." + "0" * 2000]),
        *(("|42|", f"|{bad}|") for bad in ["", "-1", "4.0", "9" * 16]),
        ("=", "=\n"),
        ("=", "=|"),
    ],
)
def test_a_malformed_line_is_refused(good, bad):
    text = TEXT.replace(good, bad)
    assert reason_for(text) in (Reason.NOT_A_LINE, Reason.CUT_SHORT)
    assert split_plain_line(text.encode()) is None


def test_a_line_cut_anywhere_after_its_type_is_cut_short():
    cuts = range(TEXT.index("|S|") + 3, len(TEXT))
    assert {reason_for(TEXT[:cut]) for cut in cuts} == {Reason.CUT_SHORT}
    assert reason_for("March usage") == reason_for("a|b|c|d") == Reason.NOT_A_LINE


def test_spare_bits_in_the_signature_make_no_second_line():
    alphabet = string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/"
    respelt = TEXT[:-2] + alphabet[alphabet.index(TEXT[-2]) + 1] + "="
    assert parse_line(respelt).text == TEXT


edits = st.tuples(
    st.integers(0, len(CONTENT)) | st.integers(len(TEXT) - 5, len(TEXT)),
    st.integers(0, 2),
    st.text("0123|= .-AM\r", max_size=3),
)


@given(st.lists(edits, min_size=1, max_size=2))
def test_the_quick_way_takes_nothing_that_the_parser_refuses(changes):
    text = TEXT
    for at, removed, added in changes:
        text = text[:at] + added + text[at + removed :]
    if quick := split_plain_line(text.encode()):
        found = parse_line(text)
        assert quick == (found.content.encode(), found.signature)


def test_the_quick_way_takes_the_days_of_an_ordinary_year():
    days = [f"{month:02}-{day:02}" for month in range(14) for day in range(33)]
    taken = [day for day in days if split_plain_line(TEXT.replace("03-05", day).encode())]
    assert len(taken) == 365
    assert len({parse_line(TEXT.replace("03-05", day)).stamp for day in taken}) == 365


def test_a_contract_id_must_survive_in_a_line():
    assert all(map(is_contract_id, ["A", "ACME 2026/7", "x" * 128]))
    assert not any(map(is_contract_id, ["", " A", "A ", "A|B", "A\n", "Ä", "x" * 129]))


def test_a_line_may_have_2048_bytes_and_no_more():
    def of_length(length):
        zeros = "0" * (length - len(TEXT))
        return TEXT.replace("1234.57", f"1234.57{zeros}")

    assert parse_line(of_length(2048)).average == Decimal("1234.57")
    assert split_plain_line(of_length(2048).encode())
    assert split_plain_lines([of_length(2048).encode()])
    assert reason_for(of_length(2049)) is Reason.NOT_A_LINE
    assert split_plain_line(of_length(2049).encode()) is None
    assert split_plain_lines([of_length(2049).encode()]) is None


@pytest.mark.parametrize("size", [128, 129, 130, 384])
def test_the_quick_reader_takes_a_signature_with_any_padding(size):
    signature = bytes(range(256)) * 2
    row = f"{CONTENT}|".encode() + base64.b64encode(signature[:size])
    assert split_plain_line(row) == (CONTENT.encode(), signature[:size])


def test_the_error_for_a_bad_line_says_the_reason():
    with pytest.raises(LineError, match=r"^cut short$"):
        parse_line(TEXT[:-9])


@pytest.mark.parametrize("size", [128, 129, 130, 384])
def test_lines_that_are_all_alike_are_split_together(size):
    signatures = [bytes([number]) * size for number in (1, 2)]
    rows = [f"{CONTENT}|".encode() + base64.b64encode(signature) for signature in signatures]
    assert split_plain_lines(rows) == ((CONTENT.encode(),) * 2, signatures)


@pytest.mark.parametrize(
    "text",
    [
        f"{CONTENT}|{'A' * 168}",
        f"{CONTENT}|{'A' * 172}====",
        f"{CONTENT}|{'A' * 170}=A",
        f"{CONTENT}|{'A' * 170}!==",
        f"{CONTENT}|{'A' * 170}!=",
        TEXT.replace("03-05", "02-30"),
    ],
    ids=["short", "too much padding", "padding inside", "a stray", "a stray in place", "no day"],
)
def test_no_quick_way_takes_a_damaged_line_alone_or_among_others(text):
    assert split_plain_line(text.encode()) is None
    assert split_plain_lines([text.encode()]) is None
    assert split_plain_lines([TEXT.encode(), text.encode()]) is None


def test_a_day_starts_at_midnight_in_utc_on_any_machine(far_from_utc):
    assert parse_line(TEXT.replace("03-05", "03-06")).stamp == STAMP + 86400
