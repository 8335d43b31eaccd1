"""The two generations of Convex's import API. They differ by data alone."""

from dataclasses import dataclass

from connector_kit.version import VERSION


@dataclass(frozen=True, kw_only=True)
class Dialect:
    client: str  # The Convex-Client header.
    root: str
    write_route: str
    tables_key: str
    primary_key_key: str
    json_schema_key: str
    table_name_key: str
    table_names_key: str
    is_current: bool  # It has get_schema and /api/import.


STREAMING_IMPORT = Dialect(
    client=f"streaming-import-{VERSION}",
    root="/api/streaming_import/",
    write_route="import_airbyte_records",
    tables_key="tables",
    primary_key_key="primaryKey",
    json_schema_key="jsonSchema",
    table_name_key="tableName",
    table_names_key="tableNames",
    is_current=True,
)

INGRESS = Dialect(
    client=f"ingress-{VERSION}",
    root="/api/ingress/",
    write_route="airbyte_ingress",
    tables_key="streams",
    primary_key_key="primary_key",
    json_schema_key="json_schema",
    table_name_key="stream",
    table_names_key="table_names",
    is_current=False,
)
