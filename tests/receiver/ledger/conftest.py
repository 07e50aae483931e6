import pytest

from tests.receiver.ledger.bench import Client, new_application, new_service, serving


@pytest.fixture
def location(tmp_path):
    """SQLite, unless a module overrides it to have both engines."""
    return tmp_path / "receiver.db"


@pytest.fixture
def service(location):
    with new_service(location) as opened:
        yield opened


@pytest.fixture
async def http(service):
    async with serving(service) as client:
        yield client


@pytest.fixture
def billing(service, http):
    return Client.of(http, *new_application(service))
