import pytest

from destination_ingress.targets.convex.deployment import pacing
from integration_tests.harness.convex import Convex
from integration_tests.once.runs import Runs


@pytest.fixture
def runs(convex, monkeypatch):
    monkeypatch.setattr(pacing, "_WEIGHT_PER_REQUEST", 4)  # So that a few rows take many requests.
    return Runs(convex, monkeypatch)


@pytest.fixture(params=["import only", "2023"])
def unreadable(request, tmp_path, monkeypatch):
    options = {"can_view_data": False, "can_view_backups": False}
    with Convex(tmp_path, **({"dialect": "ingress"} if request.param == "2023" else options)) as c:
        yield Runs(c, monkeypatch)
