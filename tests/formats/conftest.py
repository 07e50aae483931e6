import time

import pytest


@pytest.fixture
def far_from_utc():
    """The machine's time zone is 13 hours ahead of UTC."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "EAST-13")
        time.tzset()
        yield
    time.tzset()
