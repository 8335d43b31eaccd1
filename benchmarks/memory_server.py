"""What the memory benchmark writes to: a local deployment, or a counter in SemiLayer's place."""

import logging
import threading
import time
from pathlib import Path
from typing import Self

from flask import Flask, request
from werkzeug.serving import make_server

from benchmarks.memory_loads import MemoryLoad
from local_convex.app import create_app
from local_convex.deployment import Deployment

_KEY = "benchmark-key"


class Services:
    def __init__(self, folder: Path, load: MemoryLoad) -> None:
        self._load = load
        self._notices: list[object] = []
        self._has_stalled = False
        self._stalling = threading.Lock()
        self._deployment = Deployment(folder / "deployment.sqlite")
        is_convex = load.target == "convex"
        app = create_app(self._deployment, key=_KEY) if is_convex else self._semilayer()
        app.before_request(self._stall_once)
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = make_server("127.0.0.1", 0, app, threaded=True)
        url = f"http://127.0.0.1:{self._server.port}"
        self.target = (
            {"type": "convex", "deployment_url": url, "access_key": _KEY}
            if is_convex
            else {"type": "semilayer", "base_url": url, "api_key": _KEY}
        )

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._deployment.close()

    def rows(self) -> int:
        return len(
            self._deployment.rows("items") if self._load.target == "convex" else self._notices
        )

    def _semilayer(self) -> Flask:
        app = Flask(__name__)

        @app.post("/v1/ingest/items")
        def ingest() -> tuple[str, int]:
            self._notices += request.get_json().get("changes", ["rebuild"])
            return "{}", 202

        return app

    def _stall_once(self) -> None:
        if request.method == "POST":
            with self._stalling:
                time.sleep(0 if self._has_stalled else self._load.stall_seconds)
                self._has_stalled = True
