"""The HTTP routes that write."""

from typing import Any, get_args

from flask import Blueprint, Response, request

from local_convex import headers, streaming_import, table_import, wire
from local_convex.deployment import Deployment
from local_convex.dialects import Dialect
from local_convex.errors import ConvexError
from local_convex.import_formats import PARSERS
from local_convex.keys import KeyPaths
from local_convex.limits import MIB
from local_convex.running_import import Mode


def import_routes(deployment: Deployment, dialect: Dialect) -> Blueprint:
    routes = Blueprint("import", __name__)

    @routes.post(f"{dialect.prefix}/{dialect.records_route}")
    def import_records() -> Response:
        body = wire.json_body(limit=20 * MIB)
        tables = {}
        for name, table in _member(body, dialect.tables, dict).items():
            wire.member(table, dialect.json_schema)
            key = table.get(dialect.primary_key)
            tables[name] = None if key is None else _key_paths(key)
        messages = [
            (_member(message, dialect.table_name, str), wire.member(message, "data"))
            for message in _member(body, "messages", list)
        ]
        headers.require_key()
        streaming_import.import_records(deployment, tables, messages)
        return Response()

    @routes.put(f"{dialect.prefix}/clear_tables")
    def clear_tables() -> Response:
        tables = _table_list(dialect.table_names)
        headers.require_key()
        streaming_import.clear_tables(deployment, tables)
        return Response()

    @routes.put(f"{dialect.prefix}/add_primary_key_indexes")
    def add_primary_key_indexes() -> Response:
        indexes = _member(wire.json_body(), "indexes", dict)
        keys = {name: _key_paths(key) for name, key in indexes.items()}
        headers.require_key()
        streaming_import.add_key_indexes(deployment, keys)
        return Response()

    @routes.get(f"{dialect.prefix}/primary_key_indexes_ready")
    def primary_key_indexes_ready() -> Response:
        tables = _table_list("tables")
        headers.require_key()
        ready = streaming_import.key_indexes_ready(deployment, tables)
        return wire.reply({"indexesReady": ready})

    if not dialect.modern:
        return routes

    @routes.get(f"{dialect.prefix}/get_schema")
    def get_schema() -> Response:
        headers.require_key()
        with deployment.transaction(read_only=True) as tx:
            return wire.reply(tx.schema.as_served() if tx.schema else None)

    @routes.post(f"{dialect.prefix}/replace_tables")
    def replace_tables() -> Response:
        wire.strings(list(_member(wire.json_body(), "tableNames", dict).values()), "`tableNames`")
        raise ConvexError("OverwriteNotSupported", "This route is disabled.")

    @routes.post("/api/import")
    def import_table() -> Response:
        mode: Any = request.args.get("mode", "requireEmpty")
        parse = PARSERS.get(request.args.get("format", ""))
        if parse is None:
            raise wire.bad_query(f"local-convex imports only the formats {', '.join(PARSERS)}")
        if request.args.get("componentPath"):
            raise wire.bad_query("local-convex imports only into the app's own tables")
        if mode not in get_args(Mode):
            raise wire.bad_query(f"`mode` must be one of {', '.join(get_args(Mode))}")
        headers.require_key()
        if "tableName" not in request.args:
            raise ConvexError("InvalidName", "The import needs `tableName`.")
        name = request.args["tableName"]
        written = table_import.import_table(deployment, name, mode, request.stream, parse)
        return wire.reply({"numWritten": written})

    return routes


def _member(parent: Any, name: str, kind: type[wire.T]) -> wire.T:
    return wire.typed(wire.member(parent, name), kind, f"`{name}`")


def _table_list(name: str) -> list[str]:
    return wire.strings(wire.member(wire.json_body(), name), f"`{name}`")


def _key_paths(key: Any) -> KeyPaths:
    return [wire.strings(path, "a key path") for path in wire.typed(key, list, "a primary key")]
