"""Each target behind one face: a server that fails on cue, and the ids that it holds."""

import functools
import tempfile
from pathlib import Path

from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.messages import stream
from integration_tests.harness.process import DESTINATION, Destination, arguments, run
from integration_tests.harness.server import Server
from integration_tests.standins.backfill import Backfill
from integration_tests.standins.backfill_platform import Platform, build
from integration_tests.standins.semilayer import SemiLayer


class ConvexTarget(Convex):
    secret_field, secret, url_field = "access_key", KEY, "deployment_url"

    def ids(self, stream):
        return sorted(row["id"] for row in self.rows(stream))

    def is_write(self, request):
        return request.method != "GET" and request.path != "/api/query"


class _Hosted(Destination):
    url_field = "base_url"

    def __init__(self, folder, service, **target):
        self.service = service
        self.server = Server(service.app)
        access = {"base_url": self.server.url, self.secret_field: self.secret}
        super().__init__(folder, {**access, **target})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.__exit__()

    def is_write(self, request):
        return request.method != "GET"


class SemiLayerTarget(_Hosted):
    secret_field, secret, write_route = "api_key", "ik_test_secret", "/v1/ingest/"

    def __init__(self, folder):
        service = SemiLayer(self.secret, lenses=["customers", "invoices", "users"])
        super().__init__(folder, service, type="semilayer", requests_per_minute=600)

    def ids(self, stream):
        return sorted(self.service.indexed(stream))

    def bodies(self):
        return [body for _, _, body in self.service.requests]


class BackfillTarget(_Hosted):
    secret_field, secret, write_route = "api_token", "bf_live_secret", "/v1/customers"

    def __init__(self, folder):
        super().__init__(folder, Backfill(self.secret), type="backfill", source_system="shop")

    def ids(self, stream):
        return sorted(document["source_id"] for document in self.service.documents(stream))


def _is_batch(request):
    """The route is also asked to describe itself, with a POST to the same URL."""
    return request.json().get("action") != "describe"


class _FailingOnBatches(Server):
    """Faults wait for the requests that write, as they do where those have a path of their own."""

    def handle(self, request):
        if _is_batch(request):
            return super().handle(request)
        self.requests.append(request)
        return self._forward(request)


class BackfillWebhookTarget(Destination):
    """The connector that `backfill-connector` writes, deployed on a stand-in for Backfill."""

    secret_field, secret, url_field = "webhook_secret", "a-long-shared-secret", "webhook_url"
    write_route = "/routes/webhooks/"
    is_write = staticmethod(_is_batch)

    def __init__(self, folder):
        connector = _usual_connector()  # First, since it skips the test where Node.js is missing.
        self.service = Platform()
        self.service.deploy(connector)
        self.service.set(secrets={"webhook_secret": self.secret})
        self.server = _FailingOnBatches(self.service.app)
        url = self.server.url + self.service.webhook_path
        access = {"webhook_url": url, "webhook_secret": self.secret}
        super().__init__(folder, {"type": "backfill", "source_system": "shop", **access})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.__exit__()
        self.service.close()

    def deploy(self, streams, target=None):
        self.service.deploy(_connector(streams, config=self.config(target)))

    def ids(self, stream):
        return sorted(d["sourceId"] for d in self.service.documents(stream.removesuffix("s")))

    def batches(self):
        return [request.json() for request in self.server.requests if _is_batch(request)]


def _connector(streams, **config):
    with tempfile.TemporaryDirectory() as folder:
        files = arguments(folder, catalog={"streams": streams}, **config)
        run([*DESTINATION, "backfill-connector", *files, "--out", f"{folder}/out"]).ok()
        return build(Path(folder, "out"))


@functools.cache
def _usual_connector():
    return _connector([stream("customers"), stream("invoices")])


ALL_TARGETS = {
    "convex": ConvexTarget,
    "convex-2023": lambda folder: ConvexTarget(folder, "ingress"),
    "semilayer": SemiLayerTarget,
    "backfill": BackfillTarget,
    "backfill-webhook": BackfillWebhookTarget,
}
