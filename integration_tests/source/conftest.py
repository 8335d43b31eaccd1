import pytest

from integration_tests.harness.process import QUICK_RETRIES
from integration_tests.source.reader import QuickReader


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    for name, value in QUICK_RETRIES.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def source(convex):
    return QuickReader(convex)


@pytest.fixture
def either_source(either_convex):
    """Runs the test once for each dialect."""
    return QuickReader(either_convex)
