import logging
from email.utils import formatdate

import pytest

from meterd.errors import UploadError
from meterd.formats.envelope import Call
from meterd.formats.keys import Crypto
from meterd.sidecar.signing import rotate_key
from meterd.sidecar.status import read_status
from meterd.upload.state import read_upload_state
from meterd.upload.transport import Reply
from tests.support.clock import MARCH_5
from tests.support.exchange import WiredLicensee, licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.lines import key, line, texts

LINES = texts([1, 2, 3])


def problems(licensee):
    return " ".join(read_status(licensee.site(), None).problems[1:])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("200", "answered 200, but the answer is not a receipt"),
        ("receipt forged", "a receipt that the receiver's key did not sign"),
        ("reply replayed", "the receipt for another upload"),
        ("request damaged", "answered 401: the request is not as key"),
        ("database fails", "answered 503"),
        ("302", "a redirect to nowhere, which is not followed"),
        ("500", "answered 500, and that did not come from a meterd receiver"),
    ],
)
async def test_without_a_true_receipt_nothing_moves(licensee, receiver, fault, cause):
    await licensee.send(LINES[:1])
    licensee.wire.faults = {1: fault}
    with pytest.raises(UploadError, match=cause):
        await licensee.send(LINES[1:])
    assert (licensee.pending(), licensee.history()) == (LINES[1:], LINES[:1])
    assert receiver.stored() == LINES[:1]
    assert cause in problems(licensee)

    await licensee.uploader().upload()
    assert (licensee.pending(), licensee.history(), receiver.stored()) == ([], LINES, LINES)
    assert problems(licensee) == ""


async def test_lost_receipt_does_not_bill_twice(licensee, receiver):
    licensee.wire.faults = {0: "reply lost"}
    with pytest.raises(UploadError):
        await licensee.send(LINES)
    assert (licensee.pending(), receiver.stored()) == (LINES, LINES)
    await licensee.uploader().upload()
    assert (licensee.history(), receiver.stored()) == (LINES, LINES)
    assert '"new":0,"repeated":3' in licensee.folder.receipts.read_text()


async def test_damaged_lines_move_on_with_the_others_and_show_in_status(licensee, receiver, caplog):
    altered = LINES[1].replace("|1.00|", "|0.10|")
    batch = [LINES[0], altered, "caf\xe9 \x1b[2J", LINES[2][:-20], line(9, contract="OTHER").text]
    uploaded = await licensee.send([*batch, LINES[2]])
    assert (uploaded.lines, uploaded.rejected) == (6, 4)
    assert licensee.history() == [*batch, LINES[2]]
    assert receiver.stored() == [LINES[0], LINES[2]]
    for reason in ("bad signature", "not an audit line", "cut short", "unknown contract"):
        assert reason in caplog.text
    assert "\x1b" not in caplog.text
    assert "rejected 4 lines" in problems(licensee)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"contract": "OTHER"}, 'unknown contract "OTHER"'),
        ({"signer": key("other")}, "unknown key"),
    ],
)
async def test_an_unknown_contract_or_key_moves_nothing(tmp_path, receiver, clock, options, cause):
    licensee = WiredLicensee(tmp_path / "site", receiver, clock, **options)
    with pytest.raises(UploadError, match=cause):
        await licensee.send(texts([1], **options))
    assert (len(licensee.pending()), licensee.history(), receiver.stored()) == (1, [], [])


async def test_other_content_under_one_counter_is_kept_and_flagged(licensee, receiver):
    await licensee.send(LINES)
    await licensee.send([line(2, "7.00").text])
    assert sorted(receiver.stored()) == sorted([*LINES, line(2, "7.00").text])
    assert '"conflicts":1' in licensee.folder.receipts.read_text().splitlines()[1]


async def test_a_backlog_goes_in_batches_of_a_megabyte_each_with_its_own_key(licensee, receiver):
    backlog = texts(range(1, 4501))
    await licensee.send(backlog)
    assert licensee.history() == receiver.stored() == backlog
    first, second = licensee.wire.requests
    assert len(first.body) <= (1 << 20) + 8
    wrapping = receiver.service.identity.wrapping
    assert first.open(wrapping)[1].cipher != second.open(wrapping)[1].cipher


async def test_413_halves_the_batch(licensee, receiver):
    licensee.wire.faults = {0: "413", 1: "413"}
    await licensee.send(texts(range(1, 9)))
    wrapping = receiver.service.identity.wrapping
    sizes = [request.open(wrapping)[0].count(b"\n") for request in licensee.wire.requests]
    assert sizes == [8, 4, 2, 2, 2, 2]
    assert licensee.history() == receiver.stored() == texts(range(1, 9))


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("120", 120), (formatdate(MARCH_5 + 90, usegmt=True), 90), ("9" * 400, 86400), ("?", None)],
)
async def test_retry_after_is_read_in_both_forms_and_capped(licensee, header, seconds):
    async def refuse(*_):
        return Reply(429, {"retry-after": header}, b"")

    licensee.wire.post = refuse
    with pytest.raises(UploadError) as caught:
        await licensee.send(LINES)
    assert caught.value.retry_after == seconds


@pytest.mark.parametrize(("step", "said"), [(61, "1m1s ahead of"), (-7200, "2h behind"), (59, "")])
async def test_a_clock_over_a_minute_from_the_receivers_is_warned_of(
    licensee, clock, caplog, step, said
):
    clock.step(step)
    await licensee.send(LINES)
    for text in (caplog.text, problems(licensee)):
        assert f"this clock is {said} the receiver's" in text if said else "clock" not in text


async def test_lines_of_a_retired_key_still_upload(licensee, receiver):
    licensee.add_pending(LINES)
    keys = rotate_key(licensee.conf, licensee.folder, Crypto.CLASSIC)
    newer = texts([4], signer=keys.signing)
    with pytest.raises(UploadError, match="unknown key"):
        await licensee.send(newer)
    receiver.add_contract(keys.signing.public)
    await licensee.uploader().upload()
    assert licensee.history() == receiver.stored() == LINES + newer


@pytest.mark.parametrize("level", [logging.INFO, logging.DEBUG])
async def test_every_call_is_shown_at_debug_and_only_there(licensee, receiver, caplog, level):
    caplog.set_level(logging.DEBUG, "meterd")
    caplog.set_level(level, "meterd.external")
    await licensee.send(texts([1, 2, 3], mac=licensee.site().mac))
    licensee.folder.history.unlink()
    await licensee.uploader().sync()
    assert licensee.wire.calls == [Call.UPLOAD, Call.HOLDINGS, Call.HOLDINGS, Call.FETCH]
    for request in licensee.wire.requests:
        plaintext, keys = request.open(receiver.service.identity.wrapping)
        key_text = f"key={keys.cipher.hex()} iv={request.headers['Meterd-IV']}"
        for text in (*plaintext.decode().splitlines(), key_text):
            loggers = {record.name for record in caplog.records if text in record.getMessage()}
            assert loggers == ({"meterd.external"} if level == logging.DEBUG else set())


async def test_lines_of_a_key_that_the_vendor_lacks_stay_a_problem_until_a_sync_delivers_them(
    licensee, receiver
):
    keys = rotate_key(licensee.conf, licensee.folder, Crypto.CLASSIC)
    receiver.add_contract(keys.signing.public, contract="NEW")
    licensee.edition(contract="NEW")
    await licensee.send(texts([1], contract="NEW"))
    await licensee.send(texts([2], contract="NEW", signer=keys.signing))
    await licensee.uploader().sync()
    assert "signed by a key that the receiver does not know" in str(
        read_upload_state(licensee.folder)
    )
    assert problems(licensee)
    receiver.add_contract(key().public, contract="NEW")
    assert (await licensee.uploader().sync()).sent == 1
    assert problems(licensee) == ""
