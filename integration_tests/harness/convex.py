"""A local deployment behind a server that fails on cue, with the destination pointed at it."""

import uuid

from integration_tests.harness.process import Destination
from integration_tests.harness.server import Server
from local_convex.app import create_app
from local_convex.deployment import Deployment

KEY = "dev:test-otter-1|s3cr3t-deploy-key"
DIALECTS = ["streaming_import", "ingress"]
WRITE_ROUTES = {"streaming_import": "import_airbyte_records", "ingress": "airbyte_ingress"}


def user_fields(row):
    return {name: value for name, value in row.items() if not name.startswith("_")}


class Convex(Destination):
    def __init__(self, folder, dialect="streaming_import", **app_options):
        self.deployment = Deployment(folder / f"{uuid.uuid4().hex}.sqlite")
        self.server = Server(create_app(self.deployment, key=KEY, dialect=dialect, **app_options))
        self.access = {"deployment_url": self.server.url, "access_key": KEY}
        self.write_route = WRITE_ROUTES[dialect]
        super().__init__(folder, {"type": "convex", **self.access})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.__exit__()
        self.deployment.close()

    def tables(self):
        """Those of the app and of the streams."""
        return [name for name in self.deployment.tables() if not name.startswith("airbyte_")]

    def rows(self, table, by=None):
        rows = [user_fields(row) for row in self.deployment.rows(table)]
        return sorted(rows, key=lambda row: row[by]) if by else rows

    def declare(self, table, **types):
        """Declare a table as schema.ts would. A type that ends in `?` is optional."""
        fields = {
            name: {"fieldType": {"type": kind.rstrip("?")}, "optional": kind.endswith("?")}
            for name, kind in types.items()
        }
        document = {"type": "object", "value": fields}
        tables = [{"tableName": table, "indexes": [], "documentType": document}]
        self.deployment.set_schema({"tables": tables, "schemaValidation": True})
