"""A contract that has no site yet, at the module's receiver, and invitations to it."""

import itertools
from datetime import timedelta

import pytest

from meterd.receiver import enrolment
from meterd.receiver.store import contracts

_numbers = itertools.count(1)


@pytest.fixture(name="contract")
def contract_fixture(vendor):
    name = f"JOIN & <{next(_numbers)}>"
    with vendor.opened() as service, service.database.writing() as connection:
        contracts.add_contract(connection, name, now=0)
    return name


@pytest.fixture(name="invite")
def invite_fixture(vendor, contract, tap):
    """Returns the word of an invitation that works once, and leads through `tap`."""

    def invite(lasts=timedelta(days=7), url=tap.url):
        with vendor.opened() as service:
            return enrolment.invite(service, contract, url, uses=1, lasts=lasts).word()

    return invite


@pytest.fixture(name="enrolled")
def enrolled_fixture(vendor, contract):
    def enrolled():
        with vendor.opened() as service, service.database.reading() as connection:
            return [known.key for known in contracts.keys_of(connection, contract)]

    return enrolled
