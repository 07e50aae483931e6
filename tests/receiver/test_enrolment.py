"""Joining by invitation, and what a caller without a secret can learn."""

import base64
import contextlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import pytest
from sqlalchemy import select

from meterd.db.schema import entries
from meterd.formats.envelope import Call, Envelope
from meterd.formats.invitation import KEYS_PATH, Confirmation, Invitation
from meterd.formats.keys import Crypto
from meterd.formats.messages import HoldingsQuery, Validation, password_digest
from meterd.receiver import enrolment, handlers
from meterd.receiver.store import contracts, invitations
from meterd.trail.events import Context
from tests.support.clock import FakeClock
from tests.support.lines import CONTRACT, key
from tests.support.parties import Vendor
from tests.support.wire import Receiver

URL = "http://usage.example.com"


@pytest.fixture
def receiver(database_location):
    receiver = Receiver(database_location, FakeClock())
    receiver.add_contract()
    with contextlib.closing(receiver.service):
        yield receiver


def sealed(keys, call, plaintext, sender, contract=CONTRACT):
    return Envelope.seal(
        call,
        plaintext,
        contract=contract,
        crypto=Crypto.CLASSIC,
        sender=sender,
        receiver=keys.wrapping,
        now=0,
    )


def call(receiver, kind, plaintext, sender, contract=CONTRACT, address="192.0.2.1"):
    """The status, and the reply's text."""
    envelope, keys = sealed(receiver.keys, kind, plaintext, sender, contract)
    reply = receiver.answer(kind, envelope.headers, envelope.body, address)
    if reply.status != 200:
        return reply.status, reply.body.decode()
    return 200, envelope.open_reply(keys, reply.headers, reply.body).decode()


def join(receiver, invitation, site="site", **options):
    request = invitation.request(key(site).public, receiver.keys, site).encode()
    return call(receiver, Call.JOIN, request, key(site), invitation.contract, **options)


def enrolled(receiver, contract=CONTRACT):
    with receiver.service.database.reading() as connection:
        return [item.key for item in contracts.keys_of(connection, contract)]


def test_a_site_joins_and_its_confirmation_names_its_ledger_entry(receiver):
    invitation = enrolment.invite(receiver.service, CONTRACT, URL)
    confirmation = Confirmation.read(join(receiver, invitation)[1], receiver.keys.signing)
    assert (confirmation.key, confirmation.site) == (key("site").public.fingerprint, "site")
    assert confirmation.invitation == invitation.id
    assert call(receiver, Call.HOLDINGS, HoldingsQuery({}).encode(), key("site"))[0] == 200
    with receiver.service.database.reading() as connection:
        (entry,) = connection.execute(select(entries)).all()
    assert (entry.action, entry.entity_id) == ("JOIN", CONTRACT)
    assert (entry.id, entry.hash) == (confirmation.ledger_entry, confirmation.ledger_hash)


def test_a_site_whose_reply_was_lost_gets_it_again_and_uses_nothing_up(receiver):
    invitation = enrolment.invite(receiver.service, CONTRACT, URL, uses=2)
    first = join(receiver, invitation)
    assert join(receiver, invitation) == first
    assert join(receiver, invitation, "second")[0] == 200
    receiver.service.clock.advance(30 * 86400)
    assert join(receiver, invitation) == first


def test_a_refusal_says_whether_it_was_used_expired_revoked_or_unknown(receiver):
    service = receiver.service
    used, revoked, week = (enrolment.invite(service, CONTRACT, URL) for _ in range(3))
    hour = enrolment.invite(service, CONTRACT, URL, lasts=timedelta(hours=1))
    join(receiver, used, "first")
    with service.database.writing() as connection:
        invitations.revoke_invitation(connection, revoked.id, now=0)
    service.clock.advance(7 * 86400 - 1)
    unknown = replace(week, secret="00" * 16)
    for invitation, word in ((used, "used"), (hour, "expired"), (revoked, "revoked")):
        status, text = join(receiver, invitation)
        assert status == 403
        assert [said for said in ("used", "expired", "revoked") if said in text] == [word]
    assert "does not know this invitation" in join(receiver, unknown)[1]
    service.clock.advance(1)
    assert "expired" in join(receiver, week)[1]
    assert enrolled(receiver) == [key("first").public]


def test_sites_that_join_at_once_get_only_as_many_uses_as_there_are(receiver):
    invitation = enrolment.invite(receiver.service, CONTRACT, URL, uses=12)
    sites = [f"pod-{number}" for number in range(16)]
    for site in sites:
        key(site)
    with ThreadPoolExecutor(16) as pool:
        statuses = list(pool.map(lambda site: join(receiver, invitation, site)[0], sites))
    assert sorted(statuses) == [200] * 12 + [403] * 4
    assert len(enrolled(receiver)) == 12


def test_an_invitation_serves_only_its_contract_and_a_proof_only_its_key(receiver):
    receiver.add_contract(contract="RIVAL")
    invitation = enrolment.invite(receiver.service, CONTRACT, URL)
    assert join(receiver, replace(invitation, contract="RIVAL"))[0] == 401
    request = invitation.request(key("site").public, receiver.keys, "site")
    assert call(receiver, Call.JOIN, request.encode(), key("other"))[0] == 401
    swapped = replace(request, validation=replace(request.validation, key=key("other").public))
    assert call(receiver, Call.JOIN, swapped.encode(), key("other"))[0] == 400
    assert enrolled(receiver) + enrolled(receiver, "RIVAL") == []


def test_a_revoked_key_cannot_come_back_by_invitation(receiver):
    first, second = (enrolment.invite(receiver.service, CONTRACT, URL) for _ in range(2))
    join(receiver, first)
    with receiver.service.database.writing() as connection:
        contracts.revoke_key(connection, CONTRACT, key("site").public.fingerprint, since=0)
    for invitation in (first, second):
        assert "is revoked; run: meterd rotate-key" in join(receiver, invitation)[1]


def test_guesses_are_limited_for_a_whole_ipv6_network_and_for_nobody_else(receiver):
    invitation = enrolment.invite(receiver.service, CONTRACT, URL, uses=2)
    guess = replace(invitation, secret="00" * 16)
    statuses = [join(receiver, guess, address=f"2001:db8::{n}")[0] for n in range(12)]
    assert statuses == [401] * 10 + [429] * 2
    assert join(receiver, invitation, address="2001:db8::99")[0] == 429
    assert join(receiver, invitation, address="2001:db8:0:1::1")[0] == 200
    receiver.service.clock.advance(600)
    assert join(receiver, invitation, "second", address="2001:db8::99")[0] == 200


def test_no_refusal_tells_a_stranger_whether_a_contract_exists(portal):
    def answers(contract, network):
        proof = Validation.prove(contract, "guess", key("site").public, portal.keys.wrapping)
        guess = Invitation(URL, contract, "00" * 16, "00" * 16)
        found = [
            call(portal, Call.HOLDINGS, b"", key("site"), contract),
            join(portal, guess),
            *(
                call(portal, Call.VALIDATE, proof.encode(), key("site"), contract, f"{network}.{n}")
                for n in range(31)
            ),
        ]
        return [(status, text.replace(contract, "")) for status, text in found]

    assert answers(CONTRACT, "192.0.2") == answers("NOBODY", "198.51.100")


def test_password_guesses_are_limited_for_a_whole_ipv6_network(portal):
    proof = Validation.prove(CONTRACT, "guess", key("site").public, portal.keys.wrapping).encode()
    statuses = [
        call(portal, Call.VALIDATE, proof, key("site"), address=f"2001:db8::{n}")[0]
        for n in range(11)
    ]
    assert statuses == [401] * 10 + [429]


async def test_the_keys_are_served_to_anybody_and_match_the_invitation(portal):
    invitation = enrolment.invite(portal.service, CONTRACT, URL)
    for reply in (await portal.script.get(KEYS_PATH), await portal.script.post(KEYS_PATH, b"")):
        assert invitation.receiver_keys(reply.text) == portal.keys


class TestCommands:
    @pytest.fixture
    def vendor(self, tmp_path):
        return Vendor(None, tmp_path / "vendor").add_contract()

    @pytest.fixture
    def run(self, command, vendor):
        return lambda *words, expect=0: command(
            "receiver", *words, "--conf", vendor.folder, expect=expect
        )

    def test_the_vendor_sees_who_joined_and_no_file_or_request_holds_the_secret(self, run, vendor):
        printed = run("invite", CONTRACT, "--url", "HTTP://usage.example.com/", "--uses", 2).out
        (word,) = printed.split()
        invitation = Invitation.parse(word)
        assert (invitation.url, invitation.contract) == (URL, CONTRACT)
        with vendor.opened() as service:
            keys = service.identity.public
            request = invitation.request(key("tokyo").public, keys, "tokyo").encode()
            envelope, _ = sealed(keys, Call.JOIN, request, key("tokyo"))
            handlers.answer(service, Call.JOIN, envelope.headers, envelope.body, Context())

        (row,) = json.loads(run("invitations", "--json").out)
        assert (row["id"], row["state"], row["uses"]) == (invitation.id, "open", 2)
        assert [(use["site"], use["key"]) for use in row["used_by"]] == [
            ("tokyo", key("tokyo").public.fingerprint)
        ]
        assert "Site tokyo has joined with it" in run("revoke-invitation", word).out
        listed = run("invitations", CONTRACT).out
        assert "revoked, 1 of 2 uses" in listed
        assert "site tokyo joined" in listed

        seen = b"".join(file.read_bytes() for file in vendor.folder.glob("*.*"))
        for action in (b"INVITATION_CREATE", b"JOIN", b"INVITATION_REVOKE"):
            assert action in (vendor.folder / "receiver.db").read_bytes()
        seen += request
        assert word.encode() not in seen
        for secret in (bytes.fromhex(invitation.secret), password_digest(invitation.secret)):
            for spelling in (secret, secret.hex().encode(), base64.b64encode(secret)):
                assert spelling not in seen
        run("verify-ledger")

    def test_an_invitation_to_loopback_says_that_nobody_else_can_use_it(self, run, vendor):
        assert "Only this machine" in run("invite", CONTRACT).err
        vendor.configure(public_url="https://usage.example.com")
        done = run("invite", CONTRACT)
        assert Invitation.parse(done.out).url == "https://usage.example.com"
        assert "Only this machine" not in done.err

    @pytest.mark.parametrize(
        ("words", "cause"),
        [
            (("invite", "NONE"), 'no contract "NONE"'),
            (("invite", CONTRACT, "--url", "usage.example.com"), "--url is not a usable URL"),
            (("invite", CONTRACT, "--url", "http://a:b@example.com"), "user name or password"),
            (("invite", CONTRACT, "--url", "http://b\xfccher.example"), "xn--"),
            (("invite", CONTRACT, "--expires", "soon"), "such as 12h or 30d"),
            (("invite", CONTRACT, "--expires", "6M"), "months"),
            (("invite", CONTRACT, "--uses", "0"), "--uses"),
            (("revoke-invitation", "0123456789ab"), "no such invitation"),
        ],
    )
    def test_a_mistake_is_named_and_makes_no_invitation(self, run, words, cause):
        assert cause in run(*words, expect=2).err
        assert run("invitations").out == ""
