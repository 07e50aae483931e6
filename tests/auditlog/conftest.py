import pytest

from meterd.auditlog.folder import Folder


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "state").mkdir()
    return Folder(tmp_path)
