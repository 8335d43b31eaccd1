from contextlib import closing

import pytest

from local_convex.app import create_app
from local_convex.deployment import Deployment

IMPORT = "/api/streaming_import"


class Api:
    """The routes, called with the right key."""

    def __init__(self, deployment, **options):
        self.http = create_app(deployment, key="k", **options).test_client()
        self.http.environ_base["HTTP_AUTHORIZATION"] = "Convex k"

    def write(self, *records, table="t", key=None):
        body = {
            "tables": {table: {"primaryKey": key, "jsonSchema": {}}},
            "messages": [{"tableName": table, "data": data} for data in records],
        }
        return self.http.post(f"{IMPORT}/import_airbyte_records", json=body)

    def add_index(self, key, table="t"):
        return self.http.put(f"{IMPORT}/add_primary_key_indexes", json={"indexes": {table: key}})

    def ready(self, *tables):
        return self.http.get(f"{IMPORT}/primary_key_indexes_ready", json={"tables": tables})

    def index(self, key, table="t"):
        self.add_index(key, table)
        while not self.ready(table).json["indexesReady"]:
            pass

    def clear(self, *tables):
        return self.http.put(f"{IMPORT}/clear_tables", json={"tableNames": tables})

    def upload(self, lines, table="t", **query):
        query |= {"tableName": table, "format": "jsonLines"}
        return self.http.post("/api/import", query_string=query, data=lines)

    def get(self, route, **query):
        return self.http.get(f"/api/{route}", query_string=query)


@pytest.fixture
def deployment(tmp_path):
    with closing(Deployment(tmp_path / "db.sqlite")) as deployment:
        yield deployment


@pytest.fixture
def api_with(deployment):
    return lambda **options: Api(deployment, **options)


@pytest.fixture
def api(api_with):
    return api_with()


@pytest.fixture
def stored(deployment):
    """A table's rows without their system fields."""
    return lambda table="t": [
        {name: value for name, value in row.items() if not name.startswith("_")}
        for row in deployment.rows(table)
    ]
