"""Lines count as delivered only on the receiver's own receipt for exactly this upload."""

import hashlib
from dataclasses import replace

import pytest

from meterd.errors import UploadError
from meterd.formats.envelope import Call, Envelope
from meterd.formats.keys import Crypto, ReceiverKeys
from meterd.formats.receipt import Receipt
from meterd.upload.client import Client, Destination
from meterd.upload.transport import Reply
from tests.support.clock import MARCH_5, FakeClock
from tests.support.lines import CONTRACT, key

LINES = ["one", "two"]
SIGNING, WRAPPING = key("signing"), key("wrapping")


class Receiver:
    """A transport that answers an upload with a receipt, in which `changes` replace the truth."""

    def __init__(self, signer=SIGNING, **changes):
        self._signer, self._changes = signer, changes

    async def post(self, url, headers, body):
        assert url == "https://receiver.example/v1/upload"
        envelope = Envelope.parse(Call.UPLOAD, headers, body)
        self.plaintext, _ = envelope.open(WRAPPING)
        batch = hashlib.sha256(self.plaintext).hexdigest()
        true = Receipt(CONTRACT, envelope.id, batch, MARCH_5, new=2, repeated=0, conflicts=0)
        self.receipt = replace(true, **self._changes)
        self.signed = self.receipt.sign(self._signer)
        return Reply(200, {}, f"{self.signed}\r\n".encode())


class Answers:
    """A transport that always gives the same answer."""

    def __init__(self, body):
        self._body = body

    async def post(self, url, headers, body):
        return Reply(200, {}, self._body)


def client(transport):
    return Client(
        Destination("https://receiver.example", ReceiverKeys(SIGNING.public, WRAPPING.public)),
        contract=CONTRACT,
        key=key(),
        crypto=Crypto.CLASSIC,
        transport=transport,
        clock=FakeClock(),
    )


async def test_a_true_receipt_is_returned_with_its_lines_as_the_receiver_wrote_it():
    receiver = Receiver()
    delivery = await client(receiver).upload_some(LINES)
    assert receiver.plaintext == b"one\ntwo\n"
    assert delivery.lines == LINES
    assert (delivery.receipt, delivery.signed) == (receiver.receipt, receiver.signed)


@pytest.mark.parametrize("field", ["envelope", "batch"])
async def test_a_receipt_for_another_envelope_or_other_lines_is_refused(field):
    with pytest.raises(UploadError, match="another upload"):
        await client(Receiver(**{field: "0" * 64})).upload_some(LINES)


async def test_the_receipt_for_an_earlier_upload_of_the_same_lines_is_refused():
    earlier = await client(Receiver()).upload_some(LINES)
    with pytest.raises(UploadError, match="another upload"):
        await client(Answers(earlier.signed.encode())).upload_some(LINES)


@pytest.mark.parametrize("signer", ["site", "wrapping"])
async def test_a_receipt_signed_by_any_other_key_is_refused(signer):
    with pytest.raises(UploadError, match="did not sign"):
        await client(Receiver(key(signer))).upload_some(LINES)


@pytest.mark.parametrize("body", [b"", b"OK", "<h1>Accès refusé</h1>".encode("latin-1")])
async def test_a_proxys_own_page_is_no_receipt(body):
    with pytest.raises(UploadError, match="not a receipt"):
        await client(Answers(body)).upload_some(LINES)


@pytest.mark.parametrize("ahead", [-90, 0, 90])
async def test_the_receipt_tells_how_far_our_clock_is_ahead(ahead):
    ours = client(Receiver(time=MARCH_5 - ahead))
    await ours.upload_some(LINES)
    assert ours.skew == ahead
