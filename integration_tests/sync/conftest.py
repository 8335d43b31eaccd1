import pytest

from integration_tests.sync.nights import Nights


@pytest.fixture
def night(convex):
    return Nights(convex)
