"""The loader's mail, through a real SMTP server that demands STARTTLS and a login."""

import email
import email.policy
from dataclasses import replace

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from meterd.base.secret import Secret
from meterd.formats.coverage import Period, Quality
from meterd.receiver.settings import MailSettings
from tests.support.clock import MARCH_5
from tests.support.lines import key, record, texts
from tests.support.openssl import make_authority, server_context
from tests.support.programs import free_port

FILE = ("audit_log.txt", texts([1, 2]))
PASSWORD = "pässword"

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data")


class Mailbox:
    def __init__(self, authority):
        self.got = []
        self.settings = MailSettings(
            *("localhost", free_port(), "starttls", "usage@example.com"),
            *("usage", Secret(PASSWORD), authority / "ca.pem"),
        )

    async def handle_DATA(self, server, session, envelope):
        self.got.append(envelope)
        return "250 OK"

    def log_in(self, server, session, envelope, mechanism, given):
        return AuthResult(success=given == (b"usage", PASSWORD.encode()), handled=False)


@pytest.fixture
def mailbox(tmp_path):
    authority = make_authority(tmp_path / "tls")
    box = Mailbox(authority)
    server = Controller(
        *(box, "127.0.0.1", box.settings.port),
        server_hostname="localhost",
        ready_timeout=60,
        tls_context=server_context(authority),
        require_starttls=True,
        auth_required=True,
        authenticator=box.log_in,
    )
    server.start()
    yield box
    server.stop()


async def test_the_result_is_mailed_with_none_of_the_senders_text(open_portal, mailbox):
    portal = await open_portal(mail=mailbox.settings)
    result = await portal.load(FILE, ("BUY NOW.txt", ["CHEAP PILLS"]), email="ops@example.com")
    (envelope,) = mailbox.got
    assert (result["mail"], envelope.rcpt_tos) == ("sent", ["ops@example.com"])
    message = email.message_from_bytes(envelope.content, policy=email.policy.default)
    text, receipt = message.iter_parts()
    assert "New lines: 2" in text.get_content()
    assert "not an audit line: 1" in text.get_content()
    assert receipt.get_content().strip() == result["receipt"]
    everything = str(message.items()) + text.get_content() + receipt.get_content()
    assert "BUY" not in everything
    assert "PILLS" not in everything


async def test_a_mail_has_the_shares_and_warnings_but_no_sites_name(open_portal, mailbox):
    portal, start = await open_portal(mail=mailbox.settings), MARCH_5 * 1000
    periods = (
        Period(start, start + 900_000, Quality.EXACT),
        Period(start + 900_000, start + 1_200_000, Quality.APPROXIMATE, "polled"),
    )
    records = "coverage_log.txt", [record(1, 1, 2, site="pills.example", periods=periods).text]
    await portal.load(FILE, records, email="ops@example.com")
    message = email.message_from_bytes(mailbox.got[0].content, policy=email.policy.default)
    text = next(message.iter_parts()).get_content()
    assert "2026-03: of the time reported, 75.00% was exact and 25.00% approximate." in text
    assert "Warnings: approximate" in text
    assert "New coverage records: 1" in text
    assert "pills" not in text


async def test_only_one_plain_address_and_only_a_valid_line_earn_a_mail(open_portal, mailbox):
    portal = await open_portal(mail=mailbox.settings)
    for address in (
        "a@example.com, b@example.com",
        "a@example.com\r\nBcc: b@example.com",
        "Buy now <a@example.com>",
        "a%b.example@example.com",
    ):
        assert "not one plain address" in (await portal.load(FILE, email=address))["mail"]
    result = await portal.load(("a.txt", ["hello"]), email="a@example.com")
    assert (result["mail"], mailbox.got) == ("the files held no valid line", [])


async def test_a_mailbox_gets_five_a_day_however_it_is_spelt(open_portal, mailbox):
    portal = await open_portal(mail=mailbox.settings)
    results = [await portal.load(FILE, email=f"O.ps+{n}@example.com") for n in range(6)]
    assert (len(mailbox.got), results[5]["mail"]) == (5, "too many results have been mailed today")
    portal.clock.advance(86400)
    assert (await portal.load(FILE, email="ops@example.com"))["mail"] == "sent"


async def test_a_contract_sends_twenty_a_day(open_portal, mailbox):
    portal = await open_portal(mail=mailbox.settings)
    for number in range(21):
        await portal.load(FILE, email=f"ops{number}@example.com")
    assert len(mailbox.got) == 20


async def test_a_contracts_id_cannot_become_a_header(open_portal, mailbox):
    contract = "=?utf-8?q?x=0D=0ABcc:_b@example.com?="
    portal = await open_portal(mail=mailbox.settings)
    portal.add_contract(key().public, contract=contract)
    file = ("a.txt", texts([1], contract=contract))
    await portal.load(file, at=portal.new_loader(contract), email="a@example.com")
    message = email.message_from_bytes(mailbox.got[0].content, policy=email.policy.default)
    assert message["Bcc"] is None
    assert message["Subject"].endswith("x=0D=0ABcc:_b@example.com?=")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"password": Secret("wrong")}, "535"),
        ({"ca_file": None}, "CERTIFICATE_VERIFY_FAILED"),
        ({"port": free_port()}, "Error connecting"),
    ],
    ids=["password", "certificate", "down"],
)
async def test_a_mail_failure_loses_no_lines(open_portal, mailbox, fault, cause, caplog):
    portal = await open_portal(mail=replace(mailbox.settings, **fault))
    result = await portal.load(FILE, email="ops@example.com")
    assert (result["new"], result["mail"], mailbox.got) == (2, "sending failed", [])
    assert portal.stored() == FILE[1]
    assert cause in caplog.text
