"""What the receiver answers to callers who are not what they should be."""

import pytest

from meterd.errors import UploadError
from meterd.formats.envelope import Call, Envelope
from meterd.formats.keys import Crypto
from meterd.formats.messages import HoldingsQuery, Origin, encode_holdings, holdings_of, join_lines
from meterd.formats.rangeset import RangeSet
from meterd.receiver.store import contracts
from tests.support.clock import MARCH_5
from tests.support.exchange import WiredLicensee, licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.lines import CONTRACT, INSTANCE, key, line, texts

LINES = texts([1, 2, 3])
HELD = holdings_of(map(line, [1, 2, 3]))


@pytest.fixture
async def rival(tmp_path, receiver, licensee, clock):
    """A licensee with a contract of its own, at a receiver that holds ACME's lines."""
    await licensee.send(LINES)
    receiver.add_contract(key("rival").public, contract="RIVAL")
    return WiredLicensee(tmp_path / "rival", receiver, clock, contract="RIVAL", signer=key("rival"))


def sealed(receiver, call, plaintext, sender=None):
    return Envelope.seal(
        call,
        plaintext,
        contract=CONTRACT,
        crypto=Crypto.CLASSIC,
        sender=sender or key(),
        receiver=receiver.keys.wrapping,
        now=MARCH_5,
    )[0]


def post(receiver, envelope, call=None):
    return receiver.answer(call or envelope.call, envelope.headers, envelope.body)


async def test_nobody_learns_another_contracts_ranges(rival, licensee):
    query = HoldingsQuery(HELD, Origin())
    assert await rival.client().holdings(query) == {}
    assert await licensee.client().holdings(query) == HELD


async def test_nobody_fetches_another_contracts_lines(rival, licensee):
    with pytest.raises(UploadError, match="403: those lines belong to another contract"):
        await rival.client().fetch(HELD)
    assert await licensee.client().fetch(HELD) == LINES


async def test_nobody_adds_to_another_contract(rival, receiver):
    uploaded = await rival.send([*texts([4], signer=key("rival")), *texts([5])])
    assert uploaded.rejected == 2
    assert receiver.stored() == LINES


@pytest.mark.parametrize("call", [Call.UPLOAD, Call.HOLDINGS, Call.FETCH])
def test_naming_a_known_key_is_not_enough(receiver, call):
    envelope = sealed(receiver, call, encode_holdings(HELD), sender=key("rival"))
    envelope.headers["Meterd-Sender"] = key().public.fingerprint
    assert post(receiver, envelope).status == 401


async def test_a_sync_is_unreadable_on_the_wire(receiver, licensee):
    await licensee.send(LINES)
    for call, plaintext in (
        (Call.HOLDINGS, HoldingsQuery(HELD).encode()),
        (Call.FETCH, encode_holdings(HELD)),
    ):
        envelope = sealed(receiver, call, plaintext)
        reply = post(receiver, envelope)
        assert reply.status == 200
        assert INSTANCE not in repr((envelope.headers, envelope.body, reply.headers, reply.body))


def test_a_replayed_upload_gets_the_first_receipt_again(receiver):
    envelope = sealed(receiver, Call.UPLOAD, join_lines(LINES))
    first = post(receiver, envelope)
    receiver.service.clock.advance(3600)
    assert post(receiver, envelope).body == first.body
    assert receiver.stored() == LINES


def test_an_envelope_serves_only_the_call_that_it_was_made_for(receiver):
    envelope = sealed(receiver, Call.HOLDINGS, HoldingsQuery(HELD).encode())
    assert post(receiver, envelope, Call.FETCH).status == 401


@pytest.mark.parametrize("call", [Call.HOLDINGS, Call.FETCH, Call.VALIDATE])
@pytest.mark.parametrize(
    "plaintext",
    [b"", b"\xff", b"[]", b"[" * 100_000, b'{"streams": [{}]}', b'{"streams": 1, "proof": "?"}'],
    ids=range(6),
)
def test_a_malformed_question_is_a_400(receiver, call, plaintext):
    reply = post(receiver, sealed(receiver, call, plaintext))
    assert reply.status == 400
    assert reply.body.startswith(b"the request is not a")


def test_requests_past_the_limits_are_a_413(receiver):
    everything = dict.fromkeys(HELD, RangeSet.parse("1-999999999999"))
    assert post(receiver, sealed(receiver, Call.FETCH, encode_holdings(everything))).status == 413
    assert post(receiver, sealed(receiver, Call.UPLOAD, b"x\n" * 20_001)).status == 413


async def test_a_revoked_key_sends_nothing_and_only_its_earlier_lines_count(
    tmp_path, receiver, licensee, clock
):
    receiver.add_contract(key("next").public)
    with receiver.service.database.writing() as connection:
        contracts.revoke_key(connection, CONTRACT, key().public.fingerprint, since=MARCH_5 + 1200)
    with pytest.raises(UploadError, match="is revoked; run: meterd rotate-key"):
        await licensee.send(LINES)
    assert licensee.pending() == LINES

    rotated = WiredLicensee(tmp_path / "rotated", receiver, clock, signer=key("next"))
    assert (await rotated.send(LINES)).rejected == 1
    assert receiver.stored() == LINES[:2]
