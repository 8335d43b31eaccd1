import pytest

from integration_tests.source.reader import Reader


@pytest.fixture
def source(convex):
    return Reader(convex)


@pytest.fixture
def either_source(either_convex):
    """Runs the test once for each dialect."""
    return Reader(either_convex)
