"""The HTTP routes that write."""

from typing import Any, get_args

from flask import Blueprint, Response, request

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.http import bodies, headers
from local_convex.http.dialects import Dialect
from local_convex.imports import streaming_import, table_import
from local_convex.imports.file_formats import PARSERS
from local_convex.storage.keys import KeyPaths
from local_convex.storage.limits import MIB
from local_convex.storage.running_import import Mode


def import_routes(deployment: Deployment, dialect: Dialect) -> Blueprint:
    routes = Blueprint("import", __name__)

    @routes.post(f"{dialect.prefix}/{dialect.records_route}")
    def import_records() -> Response:
        body = bodies.json_body(limit=20 * MIB)
        tables = {}
        for name, table in _member(body, dialect.tables, dict).items():
            bodies.member(table, dialect.json_schema)
            key = table.get(dialect.primary_key)
            tables[name] = None if key is None else _key_paths(key)
        messages = [
            (_member(message, dialect.table_name, str), bodies.member(message, "data"))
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
        indexes = _member(bodies.json_body(), "indexes", dict)
        keys = {name: _key_paths(key) for name, key in indexes.items()}
        headers.require_key()
        streaming_import.add_key_indexes(deployment, keys)
        return Response()

    @routes.get(f"{dialect.prefix}/primary_key_indexes_ready")
    def primary_key_indexes_ready() -> Response:
        tables = _table_list("tables")
        headers.require_key()
        ready = streaming_import.key_indexes_ready(deployment, tables)
        return bodies.reply({"indexesReady": ready})

    if not dialect.modern:
        return routes

    @routes.get(f"{dialect.prefix}/get_schema")
    def get_schema() -> Response:
        headers.require_key()
        with deployment.transaction(read_only=True) as tx:
            return bodies.reply(tx.schema.as_served() if tx.schema else None)

    @routes.post(f"{dialect.prefix}/replace_tables")
    def replace_tables() -> Response:
        bodies.strings(
            list(_member(bodies.json_body(), "tableNames", dict).values()), "`tableNames`"
        )
        raise ConvexError("OverwriteNotSupported", "This route is disabled.")

    @routes.post("/api/import")
    def import_table() -> Response:
        mode: Any = request.args.get("mode", "requireEmpty")
        parse = PARSERS.get(request.args.get("format", ""))
        if parse is None:
            raise bodies.bad_query(f"local-convex imports only the formats {', '.join(PARSERS)}")
        if request.args.get("componentPath"):
            raise bodies.bad_query("local-convex imports only into the app's own tables")
        if mode not in get_args(Mode):
            raise bodies.bad_query(f"`mode` must be one of {', '.join(get_args(Mode))}")
        headers.require_key()
        if "tableName" not in request.args:
            raise ConvexError("InvalidName", "The import needs `tableName`.")
        name = request.args["tableName"]
        written = table_import.import_table(deployment, name, mode, request.stream, parse)
        return bodies.reply({"numWritten": written})

    return routes


def _member(parent: Any, name: str, kind: type[bodies.T]) -> bodies.T:
    return bodies.typed(bodies.member(parent, name), kind, f"`{name}`")


def _table_list(name: str) -> list[str]:
    return bodies.strings(bodies.member(bodies.json_body(), name), f"`{name}`")


def _key_paths(key: Any) -> KeyPaths:
    return [bodies.strings(path, "a key path") for path in bodies.typed(key, list, "a primary key")]
