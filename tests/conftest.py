import gc
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.clock import FakeClock
from tests.support.postgres import running_postgres
from tests.support.programs import Programs

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Otherwise each garbage collection walks through thousands of collected tests.


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
def programs(tmp_path_factory):
    started = Programs(tmp_path_factory.mktemp("programs"))
    yield started
    started.close()


@pytest.fixture
def open_folder():
    """A folder that programs can still reach after they give up root, unlike `tmp_path`."""
    folder = Path(tempfile.mkdtemp(prefix="meterd-test-"))
    folder.chmod(0o777)
    yield folder
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_location(request, tmp_path):
    """An empty database on each engine, in the form that `Database` takes."""
    if request.param == "sqlite":
        return tmp_path / "receiver.db"
    return request.getfixturevalue("postgres").new_database()
