"""Function calls: the system queries of Convex's command line, and those of ingress.ts."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from flask import Blueprint, Response

from local_convex import ingress
from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.exports import cursors
from local_convex.http import bodies, headers
from local_convex.http.access import Access
from local_convex.http.dialects import Dialect
from local_convex.imports.uploads import Uploads
from local_convex.names import is_identifier, is_table_name
from local_convex.storage import limits
from local_convex.storage.formats import encode
from local_convex.values import Document, from_text

_BODY_BYTES = 16 * limits.MIB + 2_000
_ROWS_READ = 10_000
_MOST_ITEMS = 32_000
_END = "end"
_QUERY_IMPORT = "_system/cli/queryImport"
_NEARLY = 3 / 4  # Of a limit, past which Convex advises to split the page.


def query_routes(
    deployment: Deployment,
    dialect: Dialect,
    access: Access,
    uploads: Uploads,
    *,
    with_ingress: bool,
) -> Blueprint:
    routes = Blueprint("query", __name__)

    @routes.post("/api/<any(query, mutation):kind>")
    def call(kind: str) -> Response:
        body = bodies.json_body(limit=_BODY_BYTES)
        name = _function_name(bodies.typed(bodies.member(body, "path"), str, "`path`"))
        arguments, format_name = bodies.member(body, "args"), body.get("format")
        if format_name is not None:
            bodies.typed(format_name, str, "`format`")
        headers.require_key()
        format = dialect.format(format_name)
        if isinstance(arguments, list) and len(arguments) == 1:
            (arguments,) = arguments
        try:
            if with_ingress and name in ingress.FUNCTIONS[kind]:
                value = ingress.call(deployment, ingress.FUNCTIONS[kind][name], arguments)
            elif kind == "mutation":
                raise _not_found(name)
            elif name in _QUERIES:
                access.require_view()
                value = _QUERIES[name](deployment, arguments)
            elif name == _QUERY_IMPORT:
                access.require_backups_view()
                _check_arguments(arguments, importId=str)
                value = uploads.describe(arguments["importId"])
            elif name == f"{_QUERY_IMPORT}:list":
                access.require_backups_view()
                _check_arguments(arguments)
                value = uploads.latest()
            else:
                raise _not_found(name)
        except ConvexError as error:
            # Whatever goes wrong inside a function is its result, and no HTTP failure.
            return bodies.reply({"status": "error", "errorMessage": error.message})
        return bodies.reply({"status": "success", "value": encode(value, format)})

    return routes


def _function_name(path: str) -> str:
    module, colon, export = path.partition(":")
    if not module or (colon and not is_identifier(export)):
        raise ConvexError("BadConvexFunctionIdentifier", f"{path!r} cannot name a function.")
    module = module.removesuffix(".js")
    return module if export in ("", "default") else f"{module}:{export}"


def _tables(deployment: Deployment, arguments: Any) -> Document:
    _check_arguments(arguments, paginationOpts=dict)
    _pagination(arguments)
    page = [{"name": name} for name in deployment.tables()]
    return {"continueCursor": _END, "isDone": True, "page": page}


def _table_size(deployment: Deployment, arguments: Any) -> float:
    _check_arguments(arguments, tableName=str)
    with deployment.transaction(read_only=True) as tx:
        tablet = tx.tablet(_table_name(arguments["tableName"]))
        return float(tx.count(tablet) if tablet else 0)


def _table_data(deployment: Deployment, arguments: Any) -> Document:
    _check_arguments(arguments, table=str, order=str, paginationOpts=dict)
    table, order = _table_name(arguments["table"]), arguments["order"]
    if order not in ("asc", "desc"):
        raise _thrown("ArgumentValidationError: `order` is neither asc nor desc.")
    wanted, cursor = _pagination(arguments)
    if not 1 <= wanted <= _MOST_ITEMS:
        raise _thrown(f"`numItems` must be from 1 to {_MOST_ITEMS}.")
    purpose = f"table data 1 {table} {order}"
    try:
        after = None if cursor is None else cursors.unseal(deployment.secret, purpose, cursor)
    except ValueError:
        raise _thrown("InvalidCursor: this cursor is not from this query.") from None

    page: list[Document] = []
    reached: Any = _END
    size, cut_short = 0, False
    with deployment.transaction(read_only=True) as tx:
        if after != _END and (tablet := tx.tablet(table)):
            with closing(tx.by_creation(tablet, after, descending=order == "desc")) as rows:
                for row in rows:
                    page.append(from_text(row.body))
                    size += row.size
                    cut_short = size >= deployment.query_page_bytes or len(page) >= _ROWS_READ
                    # A full page never looks ahead, so the last one can be empty.
                    if cut_short or len(page) >= wanted:
                        reached = row.creation_time, row.id
                        break
    if len(page) > limits.ARRAY_LENGTH:
        raise _thrown(f"A function cannot return over {limits.ARRAY_LENGTH} items in an array.")
    status = split = None
    if cut_short and len(page) < wanted:
        status = "SplitRequired"
    elif size > deployment.query_page_bytes * _NEARLY or len(page) > limits.ARRAY_LENGTH * _NEARLY:
        status = "SplitRecommended"
    if len(page) > 2:
        middle = page[len(page) // 2]
        split = cursors.seal(deployment.secret, purpose, (middle["_creationTime"], middle["_id"]))
    return {
        "continueCursor": cursors.seal(deployment.secret, purpose, reached),
        "isDone": reached == _END,
        "page": page,
        "pageStatus": status,
        "splitCursor": split,
    }


def _table_name(name: str) -> str:
    if not is_table_name(name):
        raise _thrown(f"{name!r} cannot name one of the app's tables.")
    return name


def _pagination(arguments: Document) -> tuple[float, str | None]:
    match arguments["paginationOpts"]:
        case {"numItems": float(wanted), "cursor": str() | None as cursor}:
            return wanted, cursor
    raise _thrown("ArgumentValidationError: `paginationOpts` needs `numItems` and `cursor`.")


def _check_arguments(arguments: Any, **kinds: type) -> None:
    if not isinstance(arguments, dict) or {n: type(v) for n, v in arguments.items()} != kinds:
        raise _thrown(f"ArgumentValidationError: the arguments must be {', '.join(kinds)}.")


def _not_found(name: str) -> ConvexError:
    return _thrown(f"Could not find public function for {name!r}: local-convex runs no app code.")


def _thrown(message: str) -> ConvexError:
    return ConvexError("FunctionFailed", message)


_QUERIES: dict[str, Callable[[Deployment, Any], Any]] = {
    "_system/cli/tables": _tables,
    "_system/cli/tableData": _table_data,
    "_system/cli/tableSize": _table_size,
}
