import base64
import hashlib
import pickle
import textwrap

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from meterd.config.keyfiles import read_public_keys
from meterd.errors import ConfigError, FormatError
from meterd.formats.keys import Crypto, PrivateKey, ReceiverKeys, parse_public_keys
from tests.support.lines import key
from tests.support.openssl import openssl


@pytest.fixture(scope="module")
def private_pem():
    return openssl("genrsa", "1024")


@pytest.fixture(scope="module")
def der(private_pem):
    return openssl("pkey", "-pubout", "-outform", "DER", given=private_pem)


def armoured(der, width=64, ending="\n"):
    body = textwrap.wrap(base64.b64encode(der).decode(), width)
    return ending.join(["-----BEGIN PUBLIC KEY-----", *body, "-----END PUBLIC KEY-----"])


def test_the_public_key_file_is_what_openssl_writes(private_pem, der):
    public = PrivateKey.parse(private_pem.decode()).public
    assert public.pem().encode() == openssl("pkey", "-pubout", given=private_pem)
    assert public.fingerprint == hashlib.sha256(der).hexdigest()[:32]


@pytest.mark.parametrize(("crypto", "bits"), [(Crypto.CLASSIC, 1024), (Crypto.MODERN, 3072)])
def test_openssl_reads_a_new_key(crypto, bits):
    described = openssl("pkey", "-text", "-noout", given=key(crypto=crypto).pem().encode())
    assert f"({bits} bit".encode() in described
    assert key(crypto=crypto).public.crypto is crypto


@pytest.mark.parametrize(
    "saved",
    [
        lambda der: armoured(der, 76, "\r\n").encode("utf-8-sig"),
        lambda der: armoured(der, 1000).encode("utf-16"),
        lambda der: armoured(der, 7, "\n    ").encode(),
        lambda der: armoured(der, 64, "").encode(),
        lambda der: f"Clé du serveur\n---\n{armoured(der)}\nMerci".encode("cp1252"),
        base64.b64encode,
        base64.encodebytes,
    ],
)
def test_a_public_key_is_read_however_it_was_saved(tmp_path, der, saved):
    (tmp_path / "key").write_bytes(saved(der))
    assert [found.der for found in read_public_keys(tmp_path / "key")] == [der]


def test_a_pkcs1_key_is_the_same_key(private_pem, der):
    pem = openssl("rsa", "-RSAPublicKey_out", given=private_pem).decode()
    assert [found.der for found in parse_public_keys(pem)] == [der]


def test_a_file_may_hold_several_keys():
    keys = [key().public, key("other").public]
    assert parse_public_keys("".join(one.pem() for one in keys)) == keys


def test_a_wrong_key_file_is_named_with_its_cause(tmp_path, private_pem, der):
    def public_of(*command):
        return openssl("pkey", "-pubout", given=openssl(*command))

    for content, cause in [
        (private_pem, "holds a private key"),
        (b"", "is not a public key"),
        (armoured(der[:-9]).encode(), "is not a public key"),
        (b"-----BEGIN PUBLIC KEY-----" * 40_000, "is not a public key"),
        (public_of("genrsa", "512"), "is not an RSA key of 1024"),
        (public_of("genpkey", "-algorithm", "ed25519"), "is not an RSA key"),
    ]:
        (tmp_path / "key.txt").write_bytes(content)
        with pytest.raises(ConfigError, match=rf"key\.txt {cause}"):
            read_public_keys(tmp_path / "key.txt")


def test_a_private_key_with_a_passphrase_is_refused(private_pem):
    locked = openssl("pkey", "-aes128", "-passout", "pass:secret", given=private_pem)
    with pytest.raises(FormatError, match="without a passphrase"):
        PrivateKey.parse(locked.decode())


def test_a_key_that_was_used_still_reaches_another_process():
    public, signature = key().public, key().sign(b"one")
    assert public.verifies(signature, b"one")
    signed = [(b"one", signature), (b"two", signature), None, (b"one", b"\0" + signature)]
    assert pickle.loads(pickle.dumps(public)).verifies_each(signed) == [True, False, False, False]


def test_openssl_unwraps_what_we_wrap(tmp_path):
    receiver = key(crypto=Crypto.MODERN)
    (tmp_path / "key.pem").write_text(receiver.pem())
    wrapped = receiver.public.wrap(b"secret")
    options = ["-pkeyopt", "rsa_padding_mode:oaep", "-pkeyopt", "rsa_oaep_md:sha256"]
    command = ["pkeyutl", "-decrypt", "-inkey", tmp_path / "key.pem", *options]
    assert openssl(*command, given=wrapped) == receiver.unwrap(wrapped) == b"secret"
    with pytest.raises(FormatError, match="another receiver's key"):
        receiver.unwrap(wrapped, b"another label")


def test_a_servers_key_is_not_taken_for_the_receivers():
    with pytest.raises(FormatError, match="too short to be a receiver's key"):
        ReceiverKeys.parse(key().public.pem())


def test_a_new_key_has_the_usual_exponent_and_signs():
    new = PrivateKey.generate(Crypto.CLASSIC)
    described = openssl("pkey", "-text", "-noout", given=new.pem().encode())
    assert b"(1024 bit" in described
    assert b"publicExponent: 65537" in described
    assert new.public.verifies(new.sign(b"one"), b"one")


def test_a_public_key_may_have_8192_bits_and_no_more():
    def pem(bits):
        public = rsa.RSAPublicNumbers(65537, (1 << bits) - 1).public_key()
        return armoured(public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))

    assert parse_public_keys(pem(8192))[0].bits == 8192
    with pytest.raises(FormatError, match="1024 to 8192 bits"):
        parse_public_keys(pem(8193))


@pytest.mark.parametrize("command", ["genrsa 512", "genpkey -algorithm ed25519"])
def test_a_private_key_that_is_short_or_not_rsa_is_refused(command):
    with pytest.raises(FormatError, match="not an RSA key of 1024"):
        PrivateKey.parse(openssl(*command.split()).decode())


def test_a_key_with_stray_characters_is_refused(der):
    with pytest.raises(FormatError, match="is not a public key"):
        parse_public_keys("> " + base64.b64encode(der).decode())


def test_the_receivers_file_has_the_signing_key_first_and_one_key_may_do_both_jobs():
    first, second = (key(name, Crypto.MODERN).public for name in ("receiver", "site"))
    text = first.pem() + second.pem()
    assert ReceiverKeys.parse(text) == ReceiverKeys(signing=first, wrapping=second)
    assert ReceiverKeys.parse(text).pem() == text
    assert ReceiverKeys.parse(first.pem()) == ReceiverKeys(signing=first, wrapping=first)


@pytest.mark.parametrize(("bits", "digest"), [(2047, "sha1"), (2048, "sha256")])
def test_a_key_of_2048_bits_or_more_is_never_used_with_sha1(bits, digest):
    public = rsa.RSAPublicNumbers(65537, (1 << bits) - 1).public_key()
    pem = public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    assert parse_public_keys(pem)[0].hash.name == digest


def test_new_keys_have_the_sizes_that_the_manual_gives():
    assert (Crypto.CLASSIC.key_bits, Crypto.MODERN.key_bits) == (1024, 3072)


def test_many_signatures_pass_together_only_if_each_one_does():
    one, two = key().sign(b"one"), key().sign(b"two")
    assert key().public.verifies_all([b"one", b"two"], [one, two]) is True
    assert key().public.verifies_all([b"one", b"two"], [one, one]) is False
