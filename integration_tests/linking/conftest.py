import pytest

from integration_tests.harness.convex import Convex


@pytest.fixture
def app(tmp_path):
    """A deployment with ingress.ts."""
    with Convex(tmp_path, with_ingress=True) as deployment:
        yield deployment


@pytest.fixture(autouse=True)
def chunks_stay_apart(monkeypatch):
    """With `in_blocks`, a stream can then begin to wait at any of its records."""
    monkeypatch.setattr("destination_ingress.sources.airbyte.pipe.BLOCK_BYTES", 2)
