"""The HTTP routes of the data sync API."""

import re
from typing import Any

from flask import Blueprint, Response, request

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.exports import active_syncs, data_sync, selection
from local_convex.exports.selection import EVERYTHING, Selection
from local_convex.exports.vintages import Vintage
from local_convex.http import bodies, headers
from local_convex.http.access import Access
from local_convex.storage.formats import Format, encode
from local_convex.storage.history import Revision
from local_convex.values import from_text

_ID_PREFIXES = {
    "airbyte-export": "airbyte-",
    "fivetran-export": "fivetran-",
    "fivetran-import": "fivetran-",
}
# Stored text without any of these is already what `export_json` would make of it.
_RESPELT = ("NaN", "Infinity", "\\u")


def data_sync_routes(deployment: Deployment, vintage: Vintage, access: Access) -> Blueprint:
    routes = Blueprint("data_sync", __name__, url_prefix="/api")

    @routes.post("/v1/data/sync")
    def sync() -> Response:
        body = bodies.json_body()
        chosen, cursor = _selection(body), body.get("cursor")
        if cursor is not None:
            bodies.typed(cursor, str, "`cursor`")
        access.require_export()
        position = None if cursor is None else data_sync.read_cursor(deployment, cursor)
        _check_names(chosen)
        return _reply(data_sync.next_page(deployment, chosen, position, _id_prefix()), chosen)

    @routes.get("/v1/data/list_active_syncs")
    def list_active_syncs() -> Response:
        limit = request.args.get("limit", "50")
        if not re.fullmatch(r"\+?[0-9]{1,19}", limit):
            raise bodies.bad_query("`limit` is not a whole number")
        access.require_export()
        cursor = request.args.get("cursor")
        return bodies.reply(active_syncs.listed(deployment, limit=int(limit), cursor=cursor))

    if not vintage.converts_cursors:
        return routes

    @routes.post("/data_sync_cursor_from_deltas")
    def cursor_from_deltas() -> Response:
        body = bodies.json_body(exact_integers=True)
        chosen, ts = _selection(body), bodies.member(body, "cursor")
        if not bodies.is_int64(ts):
            raise bodies.bad_body("`cursor` is not a 64-bit integer")
        access.require_export()
        if ts < 0:
            raise data_sync.bad_cursor("A time cannot be negative")
        _check_names(chosen)
        cursor = data_sync.cursor_from_time(deployment, chosen, ts, _id_prefix())
        return bodies.reply({"cursor": cursor})

    return routes


def _selection(body: dict[str, Any]) -> Selection:
    try:
        return selection.parse(body["selection"]) if "selection" in body else EVERYTHING
    except ValueError as error:
        raise bodies.bad_body(str(error)) from None


def _check_names(chosen: Selection) -> None:
    if fault := selection.fault_of(chosen):
        raise ConvexError("InvalidDataSyncSelection", f"The selection is refused: {fault}.")


def _id_prefix() -> str:
    return _ID_PREFIXES.get(headers.client()[0], "")


def _reply(page: data_sync.Page, chosen: Selection) -> Response:
    """Splices stored text into the reply, as parsing it would be most of a page's cost."""
    values = []
    openings: dict[int, tuple[str, Selection]] = {}
    for tablet, revision in page.revisions:
        if tablet.id not in openings:
            names = bodies.text_of({"component": tablet.component, "table": tablet.name})
            openings[tablet.id] = names[:-1], chosen.columns_of(tablet) or EVERYTHING
        opening, columns = openings[tablet.id]
        deleted = "true" if revision.body is None else "false"
        value = _value(revision, columns)
        values.append(f'{opening},"ts":{revision.ts},"deleted":{deleted},"value":{value}}}')
    truncates = [{"component": component, "table": table} for component, table in page.truncates]
    head = bodies.text_of({"status": page.status, "truncates": truncates})
    pagination = {"hasMore": True, "nextCursor": page.cursor}
    tail = bodies.text_of({"syncId": page.sync_id, "pagination": pagination})
    return bodies.reply_with_text(f'{head[:-1]},"values":[{",".join(values)}],{tail[1:]}')


def _value(revision: Revision, columns: Selection) -> str:
    body = revision.body
    if body is None:
        return bodies.text_of({"_id": revision.id})
    if columns.others and not columns.named and not any(mark in body for mark in _RESPELT):
        return body
    return bodies.text_of(encode(columns.filter(from_text(body)), Format.EXPORT))
