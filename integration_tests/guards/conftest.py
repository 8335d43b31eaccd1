import pytest

from integration_tests.harness.convex import Convex


@pytest.fixture(params=[True, False], ids=["export", "free plan"])
def any_plan(tmp_path, request):
    with Convex(tmp_path, export_enabled=request.param) as deployment:
        yield deployment
