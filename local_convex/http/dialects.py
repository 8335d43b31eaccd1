"""What differs between today's API and that of 2023, as data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from local_convex.errors import ConvexError
from local_convex.storage.formats import Format

DialectName = Literal["streaming_import", "ingress"]


@dataclass(frozen=True, kw_only=True)
class Dialect:
    prefix: str
    records_route: str
    # The keys of the request bodies.
    tables: str
    table_name: str
    table_names: str
    primary_key: str
    json_schema: str
    formats: Mapping[str, Format]  # The first is the default.
    # Components, `_table`, export by POST, `get_schema`, `/api/import` and the two export probes.
    modern: bool

    def format(self, name: str | None) -> Format:
        if name is None:
            return next(iter(self.formats.values()))
        if name not in self.formats:
            raise ConvexError("BadFormat", f"The format must be one of {', '.join(self.formats)}.")
        return self.formats[name]


DIALECTS: dict[DialectName, Dialect] = {
    "streaming_import": Dialect(
        prefix="/api/streaming_import",
        records_route="import_airbyte_records",
        tables="tables",
        table_name="tableName",
        table_names="tableNames",
        primary_key="primaryKey",
        json_schema="jsonSchema",
        formats={
            "json": Format.CLEAN,
            "convex_clean_json": Format.CLEAN,
            "convex_encoded_json": Format.ENCODED,
            "convex_json": Format.ENCODED,
            "export_json": Format.EXPORT,
        },
        modern=True,
    ),
    "ingress": Dialect(
        prefix="/api/ingress",
        records_route="airbyte_ingress",
        tables="streams",
        table_name="stream",
        table_names="table_names",
        primary_key="primary_key",
        json_schema="json_schema",
        formats={"convex_json": Format.ENCODED_2023},
        modern=False,
    ),
}
