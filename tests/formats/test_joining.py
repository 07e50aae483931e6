"""The bytes of an invitation, the request that uses it, and the confirmation."""

import base64
import hashlib
import json

import pytest

from meterd.errors import FormatError
from meterd.formats.invitation import Confirmation, Invitation, JoinRequest
from meterd.formats.keys import Crypto, ReceiverKeys
from tests.formats.test_signed import signed
from tests.support.lines import key

URL, SECRET = "https://usage.example.com/a|b", "c4" * 16
SIGNING, WRAPPING = key("signing", Crypto.MODERN), key("receiver", Crypto.MODERN)
KEYS = ReceiverKeys(SIGNING.public, WRAPPING.public)
FINGERPRINT = hashlib.sha256(SIGNING.public.der + WRAPPING.public.der).hexdigest()[:32]
INVITATION = Invitation(URL, "ACME", FINGERPRINT, SECRET)


def word(text):
    data = bytes.fromhex(SECRET + FINGERPRINT) + text.encode()
    encoded = base64.b32encode(data + hashlib.sha256(data).digest()[:4])
    return "meterd1" + encoded.decode().replace("=", "").lower()


@pytest.mark.parametrize("url", [URL + "x" * length for length in range(5)])
def test_an_invitation_is_its_secret_fingerprint_contract_url_and_checksum(url):
    invitation = Invitation(url, "ACME", FINGERPRINT, SECRET)
    assert invitation.word() == word(f"ACME|{url}")
    assert Invitation.parse(word(f"ACME|{url}")) == invitation


@pytest.mark.parametrize("text", [f"|{URL}", "ACME|ftp://example.com"])
def test_an_invitation_without_a_contract_or_a_web_address_is_refused(text):
    with pytest.raises(FormatError, match="mistyped"):
        Invitation.parse(word(text))


def test_each_invitation_names_the_receivers_keys_and_has_a_secret_of_its_own():
    one, other = (Invitation.create(URL, "ACME", KEYS) for _ in range(2))
    assert (one.url, one.contract, one.fingerprint, len(one.secret)) == (
        URL,
        "ACME",
        FINGERPRINT,
        32,
    )
    assert one.secret != other.secret


def test_the_receiver_stores_a_hash_of_what_a_request_proves():
    proven = hashlib.sha256(SECRET.encode()).digest()
    stored = hashlib.sha256(proven).hexdigest()
    assert (INVITATION.digest, INVITATION.id) == (stored, stored[:12])
    plaintext = INVITATION.request(key().public, KEYS, "s" * 128).encode()
    request = JoinRequest.decode(plaintext)
    assert json.loads(plaintext)["site"] == request.site == "s" * 128
    assert request.validation.key == key().public
    assert request.validation.digest("ACME", WRAPPING) == proven


@pytest.mark.parametrize(
    ("plaintext", "cause"),
    [(b"[]", "^not a request to join$"), (b'{"site":"%s"}' % (b"s" * 129), "exceeds 128")],
)
def test_a_malformed_request_is_refused_by_name(plaintext, cause):
    with pytest.raises(FormatError, match=cause):
        JoinRequest.decode(plaintext)


def test_only_the_keys_that_the_invitation_names_are_accepted():
    assert INVITATION.receiver_keys(SIGNING.public.pem() + WRAPPING.public.pem()) == KEYS
    with pytest.raises(FormatError, match="not those that the invitation names"):
        INVITATION.receiver_keys(WRAPPING.public.pem() + SIGNING.public.pem())
    with pytest.raises(FormatError, match="did not answer with a receiver's keys"):
        INVITATION.receiver_keys("<html>")


def test_a_confirmation_is_written_and_read_with_every_field():
    confirmation = Confirmation("ACME", "k", "s", "i", 9, "entry", "hash")
    text = signed(
        '{"meterd":"confirmation","version":1,"contract":"ACME","key":"k","site":"s",'
        '"invitation":"i","time":9,"ledger_entry":"entry","ledger_hash":"hash"}'
    )
    assert confirmation.sign(key()) == text
    assert Confirmation.read(text, key().public) == confirmation


def test_a_word_keeps_its_last_letter_whatever_that_is():
    for number in range(100, 300):
        url = f"{URL}/{number}x"
        assert Invitation(url, "ACME", FINGERPRINT, SECRET).word() == word(f"ACME|{url}")


def test_a_slip_in_the_spare_bits_of_the_last_letter_is_a_slip_too():
    alphabet, right = "abcdefghijklmnopqrstuvwxyz234567", word(f"ACME|{URL}x")
    assert len(right.removeprefix("meterd1")) % 8
    with pytest.raises(FormatError, match="mistyped"):
        Invitation.parse(right[:-1] + alphabet[alphabet.index(right[-1]) + 1])
