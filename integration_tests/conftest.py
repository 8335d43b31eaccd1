import pytest

from integration_tests.harness.convex import DIALECTS, Convex


@pytest.fixture
def convex(tmp_path):
    with Convex(tmp_path) as deployment:
        yield deployment


@pytest.fixture(params=DIALECTS)
def either_convex(tmp_path, request):
    """Runs the test once for each dialect."""
    with Convex(tmp_path, request.param) as deployment:
        yield deployment


@pytest.fixture
def app(tmp_path):
    """A deployment with ingress.ts."""
    with Convex(tmp_path, with_ingress=True) as deployment:
        yield deployment
