import pytest

from integration_tests.harness.convex import Convex


@pytest.fixture
def app(tmp_path):
    """A deployment with ingress.ts."""
    with Convex(tmp_path, with_ingress=True) as deployment:
        yield deployment
