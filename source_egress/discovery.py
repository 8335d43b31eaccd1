"""The catalog: a stream for each table, with every field that can be found."""

from typing import Any

import msgspec

from connector_kit.catalog import StreamId, stream_label
from connector_kit.output import Output
from source_egress.export import Export
from source_egress.schemas import Sample, Schema, described_fields, stream_schema

# A missed field is dropped from every record, so names get a far larger sample than types alone.
_DOCUMENTS_FOR_NAMES = 100_000
_DOCUMENTS_FOR_TYPES = 2_000
_BYTES_PER_TABLE = 256 * 2**20  # Convex bills for what an export reads.


def discover_streams(export: Export, output: Output) -> list[dict[str, Any]]:
    schemas = export.schemas()
    if export.tables and not schemas:
        output.info(
            "Convex cannot describe one of the tables, which is very wide or has unusual field "
            "names, and so describes none. Sampling documents instead."
        )
    streams = []
    for table in sorted(export.tables, key=lambda table: (table[0] or "", table[1])):
        fields = described_fields(schemas.get(table))
        # A table declared as `any` looks just like an empty one.
        if not _has_user_fields(list(fields)):
            fields |= _sampled_fields(export, table, output)
        streams.append(_stream(table, stream_schema(fields)))
    return streams


def _sampled_fields(export: Export, table: StreamId, output: Output) -> dict[str, Schema]:
    names_are_known = _has_user_fields(export.tables[table])
    limit = _DOCUMENTS_FOR_TYPES if names_are_known else _DOCUMENTS_FOR_NAMES
    sample = Sample(export.tables[table])
    count = size = 0
    for page in export.snapshot(table):
        documents = page.documents.get(table, [])
        for _, raw in documents:
            sample.add(msgspec.json.decode(raw))
        count += len(documents)
        size += page.size if documents else 0
        if page.has_more and (count >= limit or size >= _BYTES_PER_TABLE):
            if not names_are_known:
                output.warn(
                    f"The fields of table {stream_label(table)} come from a sample of {count} "
                    "documents, so a rare one may be missing. A read warns of any that it meets; "
                    "declare the table in schema.ts to have them all listed."
                )
            break
    return sample.fields()


def _has_user_fields(names: list[str]) -> bool:
    return any(not name.startswith("_") for name in names)


def _stream(table: StreamId, schema: Schema) -> dict[str, Any]:
    component, name = table
    return {
        "name": name,
        **({"namespace": component} if component else {}),
        "json_schema": schema,
        "supported_sync_modes": ["full_refresh", "incremental"],
        "source_defined_cursor": True,
        "default_cursor_field": ["_ts"],
        "source_defined_primary_key": [["_id"]],
        "is_resumable": True,
    }
