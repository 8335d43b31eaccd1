"""Holding a file's columns to the types that its table has.

A column's type comes from its cells, so it can differ between two files: postcodes are text only
while one starts with a zero. The table would end up with both types. In a key, "7" does not match
7, so the row would be stored twice, or lose its `_id` in a merge.
"""

import json
from collections.abc import Collection

from connector_kit.catalog import Stream
from connector_kit.errors import quoted
from connector_kit.output import Output
from destination_ingress.runs.run import Run
from destination_ingress.sources.files.base import FileTable
from destination_ingress.sources.tables import InputError
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.target import ConvexTarget

_ROWS_LOOKED_AT = 20
_KINDS: dict[type, str] = {str: "text", int: "number", float: "number", bool: "boolean"}


def fit_to_stored_types(
    table: FileTable, stream: Stream, run: Run, *, chosen: Collection[object]
) -> FileTable:
    """`chosen` are the columns whose type the user gave, with None for all."""
    target, output = getattr(run.target, "target", run.target), run.output
    if not (isinstance(target, ConvexTarget) and table.with_text) or None in chosen:
        return table
    plan = target.plans[stream]
    key = {path[0] for path in plan.incoming_key if len(path) == 1}
    is_overwrite = stream.mode == "overwrite"  # It leaves no old value, so only its key matters.
    stored_names = {
        name: stored_name
        for name in table.columns or ()
        if (name in key or not is_overwrite) and name not in chosen
        if (stored_name := _stored_name(plan, name))
    }
    rows = _first_rows(target, stream) if stored_names and table.row_count else []
    as_text = set()
    for name, stored_name in stored_names.items():
        values = (row.get(stored_name) for row in rows)
        stored = {_KINDS.get(type(value)) for value in values if value is not None}
        if stored == {"text"} and table.type_of(name) in ("number", "boolean"):
            output.info(f"The column {quoted(name)} is read as text, which the table holds there.")
            as_text.add(name)
        elif is_overwrite or name in table.empty_columns:
            continue
        elif stored in ({"number"}, {"boolean"}) and table.type_of(name) == "text":
            _object_to_text(name, str(stored.pop()), output, is_key=name in key)
    return table.with_text(as_text) if as_text else table


def _stored_name(plan: TablePlan, column: str) -> str | None:
    """None if the config omits or converts it, so that its stored type says nothing of the file."""
    return None if plan.root.child(column).conversion else plan.root.stored_name(column)


def _object_to_text(name: str, kind: str, output: Output, *, is_key: bool) -> None:
    clash = f"{quoted(name)} is text in this file, but the table holds {kind}s there"
    advice = f"Mend the cell that is no {kind}, or load all the rows again with --mode overwrite."
    if is_key:
        raise InputError(
            f"The key {clash}, so no row would match. {advice} To add these rows regardless, give "
            "the key's --type."
        )
    output.warn(f"The column {clash}, so it will hold both. {advice}")


def _first_rows(target: ConvexTarget, stream: Stream) -> list[dict[str, object]]:
    pages = target.deployment.rows(target.plans[stream].table) if target.row_count(stream) else []
    return list(map(json.loads, next(iter(pages), [])[:_ROWS_LOOKED_AT]))
