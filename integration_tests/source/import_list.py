"""Convex's list of its latest imports, which the local deployment does not keep."""

import json

from werkzeug.wrappers import Request, Response


class ImportList:
    """Answers that one query in front of a local deployment, for the imports begun through it."""

    def __init__(self, convex, *, is_served=True):
        self._deployment = convex.deployment
        self._app = convex.server.app
        self._imports = []
        self._is_served = is_served
        convex.server.app = self._serve

    def begin(self, table, *, is_restore=False):
        """Returns the entry, for `complete` or `fail`. A restore is a zip, and names no table."""
        entry = {
            "_creationTime": self._now() / 1e6,
            "format": {"format": "zip"} if is_restore else {"format": "jsonl", "table": table},
            "state": {"state": "in_progress", "progress_message": "", "checkpoint_messages": []},
        }
        self._imports.insert(0, entry)
        return entry

    def complete(self, entry):
        entry["state"] = {"state": "completed", "timestamp": self._now(), "num_rows_written": 0}

    def fail(self, entry):
        entry["state"] = {"state": "failed", "error_message": "Row 1: private-value"}

    def _now(self):
        with self._deployment.transaction() as tx:
            return tx.now

    def _serve(self, environ, start_response):
        request = Request(environ)
        if request.path == "/api/query" and b"_system/cli/queryImport:list" in request.data:
            body = json.dumps(
                {"status": "success" if self._is_served else "error", "value": self._imports[:20]}
            )
            return Response(body, mimetype="application/json")(environ, start_response)
        environ["wsgi.input"].seek(0)
        return self._app(environ, start_response)
