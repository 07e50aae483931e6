"""The envelope as docs/protocol.md describes it, checked with openssl."""

import base64
import hashlib
import subprocess
from dataclasses import replace
from unittest import mock

import pytest

from meterd.errors import FormatError
from meterd.formats import ciphers
from meterd.formats.envelope import Call, Envelope
from meterd.formats.keys import Crypto
from tests.support.lines import CONTRACT, key
from tests.support.programs import which

PLAINTEXT = b"one line\nand another\n"
RECEIVER = key("receiver", Crypto.MODERN)
COVERED = ["Version", "Contract", "Sender", "Time", "Trail", "Cipher", "IV", "Keys"]


def seal(crypto=Crypto.CLASSIC, **options):
    return Envelope.seal(
        Call.UPLOAD,
        PLAINTEXT,
        contract=CONTRACT,
        crypto=crypto,
        sender=key(),
        receiver=RECEIVER.public,
        now=1000,
        **options,
    )


def openssl(arguments, given, folder):
    command = [which("openssl"), *arguments.split()]
    return subprocess.run(command, input=given, capture_output=True, check=True, cwd=folder).stdout


def test_openssl_alone_opens_and_checks_an_envelope(tmp_path):
    envelope, _ = seal()
    header = {name.removeprefix("Meterd-"): value for name, value in envelope.headers.items()}
    (tmp_path / "receiver.pem").write_text(RECEIVER.pem())
    (tmp_path / "sender.pem").write_text(key().public.pem())
    (tmp_path / "signature").write_bytes(base64.b64decode(header["Signature"]))
    parts = [header[name] for name in COVERED] + [hashlib.sha256(envelope.body).hexdigest()]
    transcript = "\n".join(["meterd envelope", "upload", *parts]).encode()

    keys = openssl(
        "pkeyutl -decrypt -inkey receiver.pem "
        "-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256",
        base64.b64decode(header["Keys"]),
        tmp_path,
    )
    cipher, mac = keys[:24].hex(), keys[24:].hex()
    assert len(keys) == 24 + 32
    digest = openssl(f"dgst -sha256 -binary -mac HMAC -macopt hexkey:{mac}", transcript, tmp_path)
    assert digest.hex() == header["MAC"]
    verified = openssl("dgst -sha1 -verify sender.pem -signature signature", transcript, tmp_path)
    assert verified == b"Verified OK\n"
    decrypting = f"enc -d -des-ede3-cbc -K {cipher} -iv {header['IV']}"
    assert openssl(decrypting, envelope.body, tmp_path) == PLAINTEXT


def test_each_envelope_has_a_fresh_key_of_three_different_parts():
    keys = [seal()[1].cipher for _ in range(20)]
    assert len({key[start : start + 8] for key in keys for start in (0, 8, 16)}) == 60
    assert all(byte.bit_count() % 2 for key in keys for byte in key)


@pytest.mark.parametrize("name", COVERED)
def test_a_changed_header_fails_the_signature_and_the_mac(name):
    envelope, _ = seal()
    value = envelope.headers[f"Meterd-{name}"]
    other = ("1" if value[0] == "0" else "0") + value[1:]
    changed = replace(envelope, headers={**envelope.headers, f"Meterd-{name}": other})
    assert envelope.is_signed_by(key().public)
    assert not changed.is_signed_by(key().public)
    with pytest.raises(FormatError):
        changed.open(RECEIVER)


@pytest.mark.parametrize("crypto", Crypto)
def test_a_changed_body_is_never_decrypted(crypto):
    envelope, _ = seal(crypto)
    assert envelope.open(RECEIVER)[0] == PLAINTEXT
    with mock.patch.object(ciphers, "decrypt") as decrypt, pytest.raises(FormatError, match="MAC"):
        replace(envelope, body=envelope.body[:-8]).open(RECEIVER)
    decrypt.assert_not_called()


def test_a_reply_answers_one_request_only():
    (first, keys), (second, _) = seal(), seal()
    reply = first.seal_reply(keys, b"answer")
    assert first.open_reply(keys, *reply) == b"answer"
    with pytest.raises(FormatError, match="MAC"):
        second.open_reply(keys, *reply)


def test_a_missing_header_or_a_later_version_is_named():
    envelope, _ = seal()
    for name in envelope.headers:
        with pytest.raises(FormatError, match=f"{name} is missing or malformed"):
            Envelope.parse(Call.UPLOAD, {**envelope.headers, name: ""}, envelope.body)
    with pytest.raises(FormatError, match="not a version 1 envelope"):
        Envelope.parse(Call.UPLOAD, {**envelope.headers, "Meterd-Version": "2"}, envelope.body)


@pytest.mark.parametrize("name", COVERED)
def test_a_missing_header_is_named(name):
    envelope, _ = seal()
    headers = {key: value for key, value in envelope.headers.items() if key != f"Meterd-{name}"}
    with pytest.raises(FormatError, match=f"Meterd-{name} is missing"):
        Envelope.parse(Call.UPLOAD, headers, envelope.body)


@pytest.mark.parametrize("trail", [None, f"7:{'a' * 64}"])
def test_an_envelope_arrives_as_it_was_sealed(trail):
    sent, _ = seal(trail=trail)
    arrived = Envelope.parse(Call.UPLOAD, sent.headers, sent.body)
    assert (arrived, arrived.contract, arrived.time, arrived.trail) == (sent, CONTRACT, 1000, trail)
