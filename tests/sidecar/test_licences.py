import hashlib
import logging
from datetime import date

import pytest

from meterd.base.secret import Secret
from meterd.errors import UploadError
from meterd.formats.envelope import Call
from meterd.formats.keys import Crypto
from meterd.formats.licence import Licence
from meterd.formats.line import parse_line
from meterd.formats.messages import password_digest
from meterd.receiver import passwords
from meterd.sidecar.signing import rotate_key
from tests.support.clock import MARCH_5
from tests.support.exchange import WiredLicensee, licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.lines import CONTRACT, key
from tests.support.scripted import Script, live
from tests.support.wire import Wire

DAY = 86400
PASSWORD = "öpen sesame 007"
GOOD = Licence(CONTRACT, mac="0A:0B:0C:0D:0E:0F", expires=date(2026, 3, 5), limit=50)


def name_files(licensee, *contents):
    for number, content in enumerate(contents):
        if content is not None:
            (licensee.conf / f"{number}.lic").write_bytes(content)
    paths = "".join(f"<file_path>{number}.lic</file_path>" for number in range(len(contents)))
    licensee.edition(licence=paths)


def signed(receiver, licence=GOOD):
    return licence.sign(receiver.service.identity.signing).encode()


async def test_the_first_acceptable_file_is_used_and_its_mac_goes_into_the_lines(
    licensee, receiver
):
    later = Licence(CONTRACT, mac="11:11:11:11:11:11")
    name_files(licensee, None, b"rubbish", signed(receiver), signed(receiver, later))
    assert licensee.site().licence_status().licence == GOOD
    await live(licensee.site(), Script((), MARCH_5 + 600))
    assert [parse_line(text).mac for text in licensee.pending()] == [GOOD.mac]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: f"\ufeff{text}\r\n".encode(),
        lambda text: f"\n{text}  \r\n\r\n".encode("utf-16"),
        lambda text: "\r\n".join(text[at : at + 72] for at in range(0, len(text), 72)).encode(),
    ],
    ids=["notepad", "powershell", "mail"],
)
def test_a_licence_reads_the_same_however_it_was_saved(licensee, receiver, saved):
    name_files(licensee, saved(signed(receiver).decode()))
    assert licensee.site().licence_status().licence == GOOD


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda _: None, "No such file"),
        (lambda _: b"\x00\xff\x01", "0.lic"),
        (lambda r: signed(r).replace(b":50,", b":500,"), "the receiver's key did not sign"),
        (lambda _: GOOD.sign(key("forger")).encode(), "the receiver's key did not sign"),
        (lambda r: signed(r, Licence("OTHER")), 'is for the contract "OTHER"'),
        (lambda r: signed(r, Licence(CONTRACT, expires=date(2026, 3, 4))), "expired on 2026-03-04"),
    ],
)
async def test_with_a_bad_file_metering_and_uploading_go_on(licensee, receiver, content, cause):
    name_files(licensee, content(receiver))
    licensee.configure(upload={"every": "20m"})
    status = licensee.site().licence_status()
    assert (status.licence, status.needs_attention) == (None, True)
    assert cause in status.summary
    await live(licensee.site(), Script((), MARCH_5 + 1800, step=60), licensee.wire)
    assert receiver.stored() == licensee.history() != []


@pytest.fixture
def newcomer(tmp_path, receiver, clock, monkeypatch):
    """A server with the contract's password, whose key the vendor has never seen."""
    monkeypatch.setattr(passwords, "_COST", 2)
    hashed = passwords.hash_password(password_digest(PASSWORD))
    receiver.add_contract(online_password=hashed, session_limit=50)
    newcomer = WiredLicensee(tmp_path / "new", receiver, clock, signer=key("new"), slot="1h")
    newcomer.edition(
        kind="ONLINE",
        licence=f"<online_password>{PASSWORD}</online_password>",
        audit="<automatic_upload>N</automatic_upload>",
    )
    return newcomer


async def test_online_validates_at_start_and_daily_and_carries_the_pending_lines(
    newcomer, receiver
):
    await live(newcomer.site(), Script((), MARCH_5 + 2.5 * DAY, step=1800), newcomer.wire)
    validations = [r.time - MARCH_5 for r in newcomer.wire.requests if r.call is Call.VALIDATE]
    assert [moment // DAY for moment in validations] == [0, 1, 2]
    assert receiver.stored() == newcomer.history()
    assert len(newcomer.history()) >= 48
    assert newcomer.site().licence_status().licence.limit == 50


async def test_online_enrols_a_rotated_key_by_itself(newcomer, receiver):
    await live(newcomer.site(), Script((), MARCH_5 + 3600), newcomer.wire)
    rotate_key(newcomer.conf, newcomer.folder, Crypto.CLASSIC)
    await live(newcomer.site(), Script((), MARCH_5 + 7200), newcomer.wire)
    await newcomer.uploader().upload()
    assert len(receiver.stored()) == 2


async def test_the_password_is_unreadable_even_with_the_logged_key(newcomer, receiver, caplog):
    caplog.set_level(logging.DEBUG, "meterd.external")
    await newcomer.uploader().validate(Secret(PASSWORD))
    (request,) = newcomer.wire.requests
    plaintext, _ = request.open(receiver.service.identity.wrapping)
    seen = plaintext + request.body + f"{request.headers}{caplog.text}".encode()
    digest = hashlib.sha256(PASSWORD.encode())
    for form in (b"sesame", digest.digest(), digest.hexdigest().encode()):
        assert form not in seen


async def statuses(licensee, guesses):
    found, client = [], licensee.client()
    for guess in guesses:
        try:
            await client.validate(Secret(guess))
            found.append(200)
        except UploadError as error:
            found.append(error.status)
    return found


async def test_guesses_are_limited_and_enrol_nothing(newcomer, receiver):
    assert await statuses(newcomer, ["wrong"] * 11 + [PASSWORD]) == [401] * 10 + [429] * 2
    with pytest.raises(UploadError, match="unknown key"):
        await newcomer.client().probe()
    receiver.service.clock.advance(600)
    assert await statuses(newcomer, [PASSWORD] * 12) == [200] * 12


async def test_guesses_from_many_addresses_are_limited_yet_lock_no_known_server_out(
    newcomer, licensee, receiver
):
    found = []
    for address in range(4):
        newcomer.wire = Wire(receiver, address=f"192.0.2.{address}")
        found += await statuses(newcomer, ["wrong"] * 10)
    assert found == [401] * 30 + [429] * 10
    assert await statuses(licensee, [PASSWORD]) == [200]
