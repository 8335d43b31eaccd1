"""The WSGI application: one deployment, one key, one dialect."""

import logging

from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, Unclassified
from local_convex.exports.vintages import NEWEST, VINTAGES, VintageName
from local_convex.http import bodies, headers
from local_convex.http.access import Access
from local_convex.http.data_sync_routes import data_sync_routes
from local_convex.http.dialects import DIALECTS, DialectName
from local_convex.http.export_routes import export_routes
from local_convex.http.import_routes import import_routes
from local_convex.http.queries import query_routes
from local_convex.imports.uploads import Uploads

logger = logging.getLogger(__name__)


def create_app(
    deployment: Deployment,
    *,
    key: str,
    dialect: DialectName = "streaming_import",
    export_enabled: bool = True,
    can_view_data: bool = True,
    can_view_backups: bool = True,
    vintage: VintageName = NEWEST,
    with_ingress: bool = False,
) -> Flask:
    """`export_enabled=False` is the free plan, and `vintage` the month of the server's release."""
    api, release = DIALECTS[dialect], VINTAGES[vintage]
    access = Access(
        export_enabled=export_enabled,
        can_view_data=can_view_data,
        can_view_backups=can_view_backups,
    )
    uploads = Uploads(deployment)
    app = Flask(__name__, static_folder=None)
    app.url_map.merge_slashes = False  # Flask would answer `/api//x` with a redirect.
    app.register_blueprint(import_routes(deployment, api, uploads))
    app.register_blueprint(export_routes(deployment, api, release, access))
    if api.modern:
        app.register_blueprint(
            query_routes(deployment, api, access, uploads, with_ingress=with_ingress)
        )
    if api.modern and release.data_sync:
        app.register_blueprint(data_sync_routes(deployment, release, access))

    @app.get("/version")
    def version() -> Response:
        return Response("unknown", mimetype="text/plain")

    @app.before_request
    def check_headers() -> None:
        headers.check_client()
        # `/version` and unknown routes answer without a look at the key.
        if request.blueprint is not None:
            headers.refuse_wrong_key(key)

    app.register_error_handler(Exception, _error_reply)
    return app


def _error_reply(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return Response(status=error.code)
    if isinstance(error, Unclassified):
        logger.warning("Answered %s with %d: %s.", request.path, error.status, error.cause)
    if not isinstance(error, ConvexError):
        logger.error("Answered %s with 500.", request.path, exc_info=error)
        error = Unclassified(type(error).__name__)
    return bodies.reply({"code": error.code, "message": error.message}, error.status)
