"""A server that only counts records, and takes as long over them as its model says."""

import heapq
import json
import math
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import urlsplit

_APP_WRITES_PER_SECOND = 20


@dataclass(frozen=True, kw_only=True)
class Model:
    round_trip: float = 0.0  # In seconds, as are the others.
    per_row: float = 0.0
    served_at_once: int = 1
    stall: float = 0.0  # From the first write on.
    has_app: bool = False

    @property
    def rows_per_second(self) -> float:
        return self.served_at_once / self.per_row


NO_LINK = Model()
LINK = Model(round_trip=0.030, per_row=50e-6, served_at_once=4)
# Convex's own server on two cores and SQLite is about this fast.
BUSY_APPENDING = Model(round_trip=0.030, per_row=75e-6, has_app=True)
BUSY_DEDUPLICATING = Model(round_trip=0.030, per_row=220e-6, has_app=True)


class WorkQueue:
    """Serves writes in order of arrival, by the clock, so that a late thread costs it no time."""

    def __init__(self, model: Model, now: float) -> None:
        """`now` is when the first write arrives."""
        self._model = model
        self._free_at = [now + model.stall] * model.served_at_once
        self._next_app_write = now if model.has_app else math.inf
        self._app_waits: list[float] = []

    def serve(self, rows: int, now: float) -> float:
        """When a write that arrives now is done."""
        self._serve_the_app(until=now)
        return self._book(rows, now)

    def app_wait(self) -> float:
        """The 98th percentile, without the round trip, while the sync was writing."""
        self._serve_the_app(until=max(self._free_at))
        return sorted(self._app_waits)[int(len(self._app_waits) * 0.98)]

    def _serve_the_app(self, until: float) -> None:
        """It writes on a fixed beat and never waits for a reply, so its writes are known ahead."""
        while (arrival := self._next_app_write) < until:
            self._app_waits.append(self._book(1, arrival) - arrival)
            self._next_app_write += 1 / _APP_WRITES_PER_SECOND

    def _book(self, rows: int, arrival: float) -> float:
        done = max(arrival, self._free_at[0]) + rows * self._model.per_row
        heapq.heapreplace(self._free_at, done)
        return done


class CountingServer(ThreadingHTTPServer):
    """It serves inside a `with`. For more routes, extend `answer`."""

    block_on_close = False
    request_queue_size = 64  # A connection that finds the queue full is tried again after 1 s.

    def __init__(self, model: Model = NO_LINK) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.model = model
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.access = {"deployment_url": self.url, "access_key": "benchmark-key"}
        self.target = {"type": "convex", **self.access}
        self.count = 0
        self._locks: dict[tuple[str, int], dict[str, object]] = {}
        self._queue: WorkQueue | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def app_wait(self) -> float:
        assert self._queue, "Nothing was written."
        return self._queue.app_wait()

    def answer(self, route: str, query: str, body: bytes) -> bytes:
        """`route` is the last part of the path."""
        if route == "import_airbyte_records":
            rows, own = body.count(b'"tableName"'), body.count(b'"tableName":"airbyte_')
            if rows > own:
                self._store(rows, own=own)
            else:
                self._keep_the_locks(json.loads(body)["messages"])
            return b""
        if route == "query":  # It keeps only the locks, and answers so that the guards are on.
            request = json.loads(body)
            value: object = {"page": [], "isDone": True} if "table" in request["args"] else []
            if request["args"].get("table") == "airbyte_locks":
                value = {"page": list(self._locks.values()), "isDone": True}
            if "queryImport" in request["path"]:  # So a swap is one request.
                return b'{"status":"error"}'
            if request["path"].endswith("tableSize"):
                value = self.size_of(request["args"]["tableName"])
            return json.dumps({"status": "success", "value": value}).encode()
        return b'{"indexesReady":true}' if route == "primary_key_indexes_ready" else b"null"

    def size_of(self, table: str) -> int:
        return 0

    def _keep_the_locks(self, messages: list[dict[str, Any]]) -> None:
        for row in (each["data"] for each in messages if each["tableName"] == "airbyte_locks"):
            key = row["k"], row["n"]
            created = self._locks.get(key, {}).get("_creationTime", time.time() * 1000)
            self._locks[key] = row | {"_id": str(key), "_creationTime": created}
            if "_ab_cdc_deleted_at" in row:
                del self._locks[key]

    def _store(self, rows: int, *, own: int) -> None:
        """Rows of the connector's own tables take time, but are not counted."""
        with self._lock:
            now = time.monotonic()
            self._queue = self._queue or WorkQueue(self.model, now)
            done = self._queue.serve(rows, now)
            self.count += rows - own
        time.sleep(done - now)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: CountingServer

    def handle(self) -> None:
        self._travel(round_trips=2)  # TCP and TLS.
        super().handle()

    def serve(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        url = urlsplit(self.path)
        self._travel(round_trips=0.5)
        reply = self.server.answer(url.path.rpartition("/")[2], url.query, body)
        self._travel(round_trips=0.5)
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_POST = do_PUT = serve

    def _travel(self, round_trips: float) -> None:
        time.sleep(round_trips * self.server.model.round_trip)

    def log_message(self, format: str, *args: object) -> None:
        pass
