"""A broker with one counted session and one prestarted, and a receiver, shared by a module."""

import contextlib
import itertools

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.parties import Licensee, Vendor
from tests.support.programs import Programs
from tests.support.tap import Tap

_numbers = itertools.count(1)


@pytest.fixture(scope="module", name="broker")
def broker_fixture(tmp_path_factory):
    folder = tmp_path_factory.mktemp("broker")
    with contextlib.closing(Programs(folder)) as programs:
        broker = Mosquitto(programs, folder)
        broker.clients = [broker.client("counted").subscribe(), broker.client("idle")]
        yield broker


@pytest.fixture(scope="module", name="vendor")
def vendor_fixture(tmp_path_factory):
    with contextlib.closing(Programs(tmp_path_factory.mktemp("receiver"))) as programs:
        yield Vendor(programs, tmp_path_factory.mktemp("vendor")).start()


@pytest.fixture(name="tap")
def tap_fixture(vendor):
    with contextlib.closing(Tap(vendor.port)) as tap:
        yield tap


@pytest.fixture(name="site")
def site_fixture(programs, tmp_path, broker, vendor, tap):
    """Not yet started. It has a contract of its own, and reaches the receiver through `tap`."""
    contract = f"ACME-{next(_numbers)}"
    site = Licensee(
        *(programs, tmp_path / "site", vendor.add_contract(contract=contract)),
        contract=contract,
        source={"type": "mosquitto-log", "path": str(broker.log)},
        slot="1s",
        upload={"url": tap.url},
    )
    site.contract = contract
    return site


def wait_for_lines(site, more):
    """Until the daemon has signed that many more."""
    goal = site.live().lines_signed + more
    site.program.wait_for(lambda: site.live().lines_signed >= goal, f"{more} more lines")


def counters(texts):
    return [int(text.split("|")[6]) for text in texts]
