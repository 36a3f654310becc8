import os
import signal
from importlib.metadata import version

import numpy as np
import pytest
from every_path import Verifier
from hypothesis import HealthCheck, settings

# SPARSEKIT_EXAMPLES=20000 turns the quick, repeatable properties into a long random search.
EXAMPLES = os.environ.get("SPARSEKIT_EXAMPLES")
settings.register_profile(
    "sparsekit",
    max_examples=int(EXAMPLES or 60),
    derandomize=EXAMPLES is None,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("sparsekit")

# A shell starts background jobs with Ctrl-C ignored, which the tests of interrupts would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if "check_positive_only_tag_during_fit" in item.name and version("scikit-learn").startswith("1.6."):
        pytest.skip("for an estimator that takes categories, this check subtracts a float from integers in place")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session", autouse=True)
def verifier():
    """Verifies every path, also those that the fixtures of a whole module fit."""
    with pytest.MonkeyPatch.context() as patch:
        verifier = Verifier()
        verifier.install(patch)
        yield verifier


@pytest.fixture(autouse=True)
def no_false_certificate(request, verifier):
    waiting = []
    verifier.waiting = waiting if request.node.get_closest_marker("verified_afterwards") else None
    yield
    verifier.waiting = None
    for check in waiting:
        check()
    failures, verifier.failures = verifier.failures, []
    assert not failures
