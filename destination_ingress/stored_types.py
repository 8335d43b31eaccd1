"""Holding a file's columns to the types that its table has, before an upsert.

A column's type comes from its cells, so it can differ between two files. The key "7" does not
match the key 7, and the row would be stored twice.
"""

import json
from collections.abc import Collection

from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError, quoted
from connector_kit.output import Output
from connector_kit.reading import TableReader
from connector_kit.retry import RetryPolicy
from destination_ingress.config import Config
from destination_ingress.feeds.files.base import FileTable
from destination_ingress.feeds.tables import InputError
from destination_ingress.plan.stream import plan_streams
from destination_ingress.targets.convex.api.client import ConvexClient
from destination_ingress.targets.convex.settings import ConvexSettings

_ROWS_LOOKED_AT = 20


def fit_to_stored_types(
    table: FileTable, stream: Stream, config: Config, output: Output, *, chosen: Collection[object]
) -> FileTable:
    """`chosen` are the columns whose type the user gave, with None for all."""
    settings = config.target
    if not (isinstance(settings, ConvexSettings) and table.with_text) or None in chosen:
        return table
    if any(entry.fields for entry in settings.streams if entry.stream == stream.name):
        return table  # The config converts fields, so the stored types say nothing of the file.
    plan = plan_streams([stream], settings)[stream]
    rows = _newest_rows(settings, plan.table)
    as_text = set()
    for (name, *nested), (stored_name, *_) in zip(plan.incoming_key, plan.key, strict=True):
        if nested or name in chosen:
            continue
        stored = {type(row.get(stored_name)) for row in rows} - {type(None)}
        is_text = table.type_of(name) == "text" and table.row_count
        if stored == {str} and table.type_of(name) == "number":
            output.info(f"The key {quoted(name)} is read as text, which is what the table holds.")
            as_text.add(name)
        elif stored and stored <= {int, float} and is_text:
            raise InputError(
                f"The key {quoted(name)} is text in this file, but the table holds numbers there, "
                "so no row would match. Mend the cell that is no number, or load all the rows "
                "again with --mode overwrite. To add these rows regardless, give the key's --type."
            )
    return table.with_text(as_text) if as_text else table


def _newest_rows(settings: ConvexSettings, table: str) -> list[dict[str, object]]:
    silence = Output(lambda _lines: None)
    try:
        http = ConvexClient(settings, silence, RetryPolicy.from_environment().for_check()).http
        return list(map(json.loads, TableReader(http, silence).first_rows(table, _ROWS_LOOKED_AT)))
    except ConnectorError:  # A key may write without reading. The load reports any other cause.
        return []
