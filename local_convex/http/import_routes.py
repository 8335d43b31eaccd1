"""The HTTP routes that write."""

from collections.abc import Callable, Mapping
from typing import Any, get_args

from flask import Blueprint, Response, request

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.http import bodies, headers
from local_convex.http.dialects import Dialect
from local_convex.imports import streaming_import, table_import
from local_convex.imports.file_formats import PARSERS
from local_convex.imports.uploads import Uploads
from local_convex.storage.keys import KeyPaths
from local_convex.storage.limits import MIB
from local_convex.storage.running_import import Mode


def import_routes(deployment: Deployment, dialect: Dialect, uploads: Uploads) -> Blueprint:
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
        written = table_import.import_at_once(deployment, _import_of(request.args), request.stream)
        return bodies.reply({"numWritten": written})

    @routes.post("/api/import/start_upload")
    def start_upload() -> Response:
        headers.require_key()
        return bodies.reply({"uploadToken": uploads.start()})

    @routes.post("/api/import/upload_part")
    def upload_part() -> Response:
        if "uploadToken" not in request.args or not request.args.get("partNumber", "").isdecimal():
            raise bodies.bad_query("a part needs `uploadToken` and `partNumber`")
        headers.require_key()
        uploads.add_part(request.args["uploadToken"], request.stream)
        return bodies.reply("")

    @routes.post("/api/import/finish_upload")
    def finish_upload() -> Response:
        body = bodies.json_body()
        token = _member(body, "uploadToken", str)
        bodies.strings(bodies.member(body, "partTokens"), "`partTokens`")
        arguments = {k: v for k, v in _member(body, "import", dict).items() if v is not None}
        bodies.strings(list(arguments.values()), "`import`")
        what = _import_of(arguments, bodies.bad_body)
        return bodies.reply({"importId": uploads.finish(token, what)})

    @routes.post("/api/perform_import")
    def perform_import() -> Response:
        uploads.perform(_import_id())
        return Response()

    @routes.post("/api/cancel_import")
    def cancel_import() -> Response:
        uploads.cancel(_import_id())
        return Response()

    return routes


def _import_of(
    arguments: Mapping[str, Any], refusal: Callable[[str], ConvexError] = bodies.bad_query
) -> table_import.TableImport:
    mode = arguments.get("mode", "requireEmpty")
    parse = PARSERS.get(arguments.get("format", ""))
    if parse is None:
        raise refusal(f"local-convex imports only the formats {', '.join(PARSERS)}")
    if arguments.get("componentPath"):
        raise refusal("local-convex imports only into the app's own tables")
    if mode not in get_args(Mode):
        raise refusal(f"`mode` must be one of {', '.join(get_args(Mode))}")
    headers.require_key()
    if ("tableName" in arguments) == (arguments["format"] == "zip"):
        raise ConvexError(
            "InvalidName", "Every format but zip needs `tableName`, and a zip has none."
        )
    return table_import.TableImport(arguments.get("tableName"), mode, parse)


def _import_id() -> str:
    import_id = _member(bodies.json_body(), "importId", str)
    headers.require_key()
    return import_id


def _member(parent: Any, name: str, kind: type[bodies.T]) -> bodies.T:
    return bodies.typed(bodies.member(parent, name), kind, f"`{name}`")


def _table_list(name: str) -> list[str]:
    return bodies.strings(bodies.member(bodies.json_body(), name), f"`{name}`")


def _key_paths(key: Any) -> KeyPaths:
    return [bodies.strings(path, "a key path") for path in bodies.typed(key, list, "a primary key")]
