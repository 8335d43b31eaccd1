"""The rival of `sync` from Postgres: dlt's `sql_database`, and a destination that posts its rows.

It runs in dlt's own environment, with the database's URL, the sink's URL and a folder to work in.
"""

import os
import sys
from typing import Any

os.environ["RUNTIME__DLTHUB_TELEMETRY"] = (
    "false"  # So that it contacts nothing but the two servers.
)

import dlt
import requests
from dlt.common import json
from dlt.sources.sql_database import sql_database

_ROWS_PER_REQUEST = 2000  # Its default is 10.


def main(database: str, sink: str, folder: str) -> None:
    session = requests.Session()

    def post(rows: list[dict[str, Any]], table: dict[str, Any]) -> None:
        messages = [{"tableName": table["name"], "data": row} for row in rows]
        body = json.dumpb({"tables": {}, "messages": messages})
        address = f"{sink}/api/streaming_import/import_airbyte_records"
        session.post(address, data=body).raise_for_status()

    destination = dlt.destination(post, batch_size=_ROWS_PER_REQUEST)
    pipeline = dlt.pipeline("benchmark", pipelines_dir=folder, destination=destination)
    pipeline.run(sql_database(database), write_disposition="append")


if __name__ == "__main__":
    main(*sys.argv[1:])
