import pytest

from integration_tests.sync.nights import Nights


@pytest.fixture
def night(convex):
    return Nights(convex)


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    """So that a test can see what a run leaves behind."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
