"""The HTTP routes that read."""

import re
from typing import Any

from flask import Blueprint, Response, request

from local_convex.deployment import Deployment
from local_convex.errors import Unclassified
from local_convex.exports import json_schemas, streaming_export
from local_convex.exports.selection import select
from local_convex.exports.vintages import Vintage
from local_convex.http import bodies
from local_convex.http.access import Access
from local_convex.http.dialects import Dialect


def export_routes(
    deployment: Deployment, dialect: Dialect, vintage: Vintage, access: Access
) -> Blueprint:
    routes = Blueprint("export", __name__, url_prefix="/api")
    methods = ["GET", "POST"] if dialect.modern else ["GET"]

    @routes.route("/list_snapshot", methods=methods)
    def list_snapshot() -> Response:
        arguments = _Arguments()
        snapshot, cursor = arguments.timestamp("snapshot"), arguments.text("cursor")
        access.require_export()
        view = arguments.view(dialect, vintage)
        return bodies.reply(
            streaming_export.list_snapshot(deployment, view, snapshot=snapshot, cursor=cursor)
        )

    @routes.route("/document_deltas", methods=methods)
    def document_deltas() -> Response:
        arguments = _Arguments()
        cursor = arguments.timestamp("cursor")
        access.require_export()
        view = arguments.view(dialect, vintage)
        return bodies.reply(streaming_export.document_deltas(deployment, view, cursor=cursor))

    @routes.get("/json_schemas")
    def schemas() -> Response:
        extra = {}
        if _flag("deltaSchema"):
            extra = {"_ts": {"type": "integer"}, "_deleted": {"type": "boolean"}}
            if dialect.modern:
                extra |= {"_table": {"type": "string"}, "_component": {"type": "string"}}
        grouped = dialect.modern and _flag("byComponent")
        access.require_export()
        format = dialect.format(request.args.get("format"))
        components = json_schemas.by_component(deployment, format, extra_properties=extra)
        if not dialect.modern:
            return bodies.reply(components[""])
        if grouped:
            return bodies.reply(components)
        return bodies.reply({name: s for group in components.values() for name, s in group.items()})

    if not dialect.modern:
        return routes

    @routes.get("/test_streaming_export_connection")
    def test_connection() -> Response:
        access.require_export()
        return bodies.reply(None)

    @routes.get("/get_table_column_names")
    def column_names() -> Response:
        access.require_export()
        return bodies.reply({"byComponent": json_schemas.column_names(deployment)})

    return routes


class _Arguments:
    """The query string of a GET, or the JSON body of a POST."""

    def __init__(self) -> None:
        self._posted = request.method == "POST"
        self._values: dict[str, Any] = (
            bodies.json_body(exact_integers=True) if self._posted else request.args.to_dict()
        )

    def text(self, name: str) -> str | None:
        value = self._values.get(name)
        return None if value is None else bodies.typed(value, str, f"`{name}`")

    def timestamp(self, name: str) -> int | None:
        value = self._values.get(name)
        if value is None:
            return None
        if not self._posted and re.fullmatch(r"[+-]?[0-9]{1,19}", value):
            value = int(value)
        if not bodies.is_int64(value):
            refuse = bodies.bad_body if self._posted else bodies.bad_query
            raise refuse(f"`{name}` is not a 64-bit integer")
        if value < 0:
            raise Unclassified("a timestamp is negative")
        return int(value)

    def view(self, dialect: Dialect, vintage: Vintage) -> streaming_export.ExportOptions:
        format = dialect.format(self.text("format"))
        selection = select(self._values | ({} if dialect.modern else {"component": ""}), vintage)
        return streaming_export.ExportOptions(
            selection=selection, format=format, names_tables=dialect.modern
        )


def _flag(name: str) -> bool:
    value = request.args.get(name, "false")
    if value not in ("true", "false"):
        raise bodies.bad_query(f"`{name}` is neither true nor false")
    return value == "true"
