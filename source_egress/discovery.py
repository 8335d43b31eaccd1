"""The catalog: a stream for each table, with every field that can be found."""

from collections.abc import Iterator
from typing import Any

import msgspec

from connector_kit.catalog import StreamId, stream_label
from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from connector_kit.own_tables import UNLISTED_TABLES
from connector_kit.reading.feed import ChangeFeed
from connector_kit.reading.progress import Progress, Step, TableReplaced
from connector_kit.reading.queries import NoQuery, Queries, replaced_in_mid_read
from source_egress.schemas import Sample, Schema, described_fields, stream_schema
from source_egress.values import PlainValues

SAMPLED_DOCUMENTS = 100_000
_SAMPLED_BYTES = 256 * 2**20  # Convex bills for what an export reads.
ROWS_A_LISTED_PAGE = 1024


def discover_streams(feed: ChangeFeed, values: PlainValues, output: Output) -> list[dict[str, Any]]:
    routes = feed.routes
    schemas = routes.schemas()
    if routes.tables and not schemas:
        output.info(
            "Convex cannot describe one of the tables, which is very wide or has unusual field "
            "names, and so describes none. Sampling documents instead."
        )
    streams = []
    for table in sorted(routes.tables, key=lambda table: (table[0] or "", table[1])):
        if table[0] is None and table[1] in UNLISTED_TABLES:
            continue
        nulls = values.nulls_special_floats
        fields = described_fields(schemas.get(table), nulls_special_floats=nulls)
        # A table declared as `any` looks just like an empty one.
        if not _has_user_fields(list(fields)):
            fields |= _sampled_fields(feed, values, table, output)
        streams.append(_stream(table, stream_schema(fields)))
    return streams


def _sampled_fields(
    feed: ChangeFeed, values: PlainValues, table: StreamId, output: Output
) -> dict[str, Schema]:
    known_fields = feed.routes.tables[table]
    sample = Sample(known_fields)

    def untyped(why: str) -> dict[str, Schema]:
        output.warn(
            f"The fields of table {stream_label(table)} {why}. Convex describes every table once "
            "those that are very wide or oddly named are declared in schema.ts."
        )
        return {name: {} for name in sample.fields()}

    row_count = _row_count(feed, table)
    if _has_user_fields(known_fields) and row_count > SAMPLED_DOCUMENTS:
        return untyped(f"are listed without types, as it has over {SAMPLED_DOCUMENTS} documents")
    count = size = 0
    for step in _rows(feed, table, may_be_small=row_count < ROWS_A_LISTED_PAGE):
        if count >= SAMPLED_DOCUMENTS or size >= _SAMPLED_BYTES:
            missing = "" if _has_user_fields(known_fields) else ", and a rare one may be missing"
            return untyped(
                f"come from a sample of {count} documents, so they are listed without types"
                + missing
            )
        for document in values.documents(step):
            sample.add(msgspec.json.decode(document))
            size += len(document)
        count += len(step.revisions)
    return sample.fields()


def _row_count(feed: ChangeFeed, table: StreamId) -> int:
    """0 if Convex will not say. It needs no scan, and only ever saves work."""
    component, name = table
    try:
        return 0 if component else Queries(feed.routes.api).count(name)
    except (NoQuery, ConnectorError):
        return 0


def _rows(feed: ChangeFeed, table: StreamId, *, may_be_small: bool) -> Iterator[Step]:
    # Most tables that need a sample are empty, and not worth a sync that Convex lists and audits.
    # But on SQLite, even this one page loads the whole table.
    if may_be_small and not (page := feed.routes.snapshot_page(table)).head.has_more:
        yield from (Step(table, batch) for batch in page.batches(table))
        return
    try:
        yield from (
            step for step in feed.advance(Progress(table, rows_once=True)) if step.revisions
        )
    except TableReplaced:
        raise replaced_in_mid_read(table[1]) from None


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
