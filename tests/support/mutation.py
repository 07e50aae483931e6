"""A pytest plugin for `make mutate`, which makes a test fail quickly on a mutant."""

import os
import signal

import pytest
from hypothesis import Phase, settings

# Processor time, so that a busy machine cannot pass for a mutant's endless loop.
MAX_CPU_SECONDS = 10

# The suite's own profile inherits this. Any failing example will do, so none is shrunk.
settings.register_profile(
    "mutation", phases=[Phase.explicit, Phase.generate], report_multiple_bugs=False, max_examples=25
)
settings.load_profile("mutation")


def _stop(number, frame):
    pytest.exit(f"a test used more than {MAX_CPU_SECONDS} s of processor time", returncode=1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    signal.signal(signal.SIGVTALRM, _stop)
    if "__mutmut_" in os.environ.get("MUTANT_UNDER_TEST", ""):
        signal.setitimer(signal.ITIMER_VIRTUAL, MAX_CPU_SECONDS)
    try:
        return (yield)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
