import pytest


@pytest.fixture(autouse=True)
def chunks_stay_apart(monkeypatch):
    """With `in_blocks`, a stream can then begin to wait at any of its records."""
    monkeypatch.setattr("destination_ingress.sources.airbyte.pipe.BLOCK_BYTES", 2)
