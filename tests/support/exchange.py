"""Fixtures for a site and a receiver in one process. A test module imports those that it needs."""

import contextlib

import pytest

from meterd.trail.api import Trail
from tests.support.clock import OtherClock
from tests.support.lines import key
from tests.support.parties import Licensee
from tests.support.scripted import scripted_site
from tests.support.wire import Receiver, Wire


class WiredLicensee(Licensee):
    """Each use reads the configuration again, as a command would."""

    def __init__(self, folder, receiver, clock, **options):
        super().__init__(None, folder, **options)
        (self.conf / "receiver_public_key.txt").write_text(receiver.keys.pem())
        self.wire, self._receiver, self._clock = Wire(receiver), receiver, clock

    def site(self, disk=None):
        return scripted_site(self, self._clock, self._receiver, disk)

    def client(self):
        return self.site().client(Trail(), self.wire)

    def uploader(self):
        return self.site().uploader(Trail(), self.wire)

    async def send(self, texts):
        self.add_pending(texts)
        return await self.uploader().upload()


@pytest.fixture(name="receiver")
def receiver_fixture(tmp_path, clock):
    receiver = Receiver(tmp_path / "receiver.db", OtherClock(clock))
    receiver.add_contract(key().public)
    with contextlib.closing(receiver.service):
        yield receiver


@pytest.fixture(name="licensee")
def licensee_fixture(tmp_path, receiver, clock):
    return WiredLicensee(tmp_path / "site", receiver, clock)
