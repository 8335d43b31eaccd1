"""Each target behind one face: a server that fails on cue, and the ids that it holds."""

from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.process import Destination
from integration_tests.harness.server import Server
from integration_tests.standins.backfill import Backfill
from integration_tests.standins.semilayer import SemiLayer


class ConvexTarget(Convex):
    secret_field, secret, url_field = "access_key", KEY, "deployment_url"

    def ids(self, stream):
        return sorted(row["id"] for row in self.rows(stream))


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


ALL_TARGETS = {
    "convex": ConvexTarget,
    "convex-2023": lambda folder: ConvexTarget(folder, "ingress"),
    "semilayer": SemiLayerTarget,
    "backfill": BackfillTarget,
}
