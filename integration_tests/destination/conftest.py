import pytest

from integration_tests.harness.convex import DIALECTS, Convex
from integration_tests.harness.live import AnyConvex, live_access
from integration_tests.harness.targets import BackfillTarget, BackfillWebhookTarget, SemiLayerTarget


@pytest.fixture(params=["live"] if live_access() else DIALECTS)
def any_convex(tmp_path, request):
    if request.param == "live":
        yield AnyConvex(tmp_path, live_access())
        return
    with Convex(tmp_path, request.param) as local:
        yield AnyConvex(tmp_path, local.access)


@pytest.fixture
def semilayer(tmp_path):
    with SemiLayerTarget(tmp_path) as target:
        yield target


@pytest.fixture
def backfill(tmp_path):
    with BackfillTarget(tmp_path) as target:
        yield target


@pytest.fixture
def webhook(tmp_path):
    with BackfillWebhookTarget(tmp_path) as target:
        yield target
