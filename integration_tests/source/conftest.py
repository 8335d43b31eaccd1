import pytest

from integration_tests.harness.convex import Convex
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
def deltas_source(convex):
    return QuickReader(convex, export_api="deltas")


@pytest.fixture(params=["auto", "deltas"])
def current_source(request, source, deltas_source):
    """Runs the test once for each API of today's server."""
    return source if request.param == "auto" else deltas_source


@pytest.fixture(params=["auto", "deltas", "2023"])
def any_source(request, tmp_path):
    """Runs the test once for each API of today's server, and once for a server of 2023."""
    options = {"export_api": "deltas"} if request.param == "deltas" else {}
    with Convex(tmp_path, "ingress" if request.param == "2023" else "streaming_import") as convex:
        yield QuickReader(convex, **options)
