"""A server that only counts records, and takes as long over them as its model says.

It keeps the connector's own tables, so that locks, receipts and guards work as they do on Convex.
"""

import heapq
import itertools
import json
import math
import threading
import time
import traceback
from collections import Counter, defaultdict
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import urlsplit

import msgspec

_APP_WRITES_PER_SECOND = 20
_OWN = "airbyte_"
_with_floats = json.JSONDecoder(parse_int=float).decode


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


class Row(msgspec.Struct, gc=False):
    """One version of a document, or with no `data` its delete."""

    number: int
    created_ms: float
    written: int
    data: bytes | None

    def exported(self) -> dict[str, Any]:
        system = {"_id": f"j57{self.number:029x}", "_creationTime": self.created_ms}
        fields: dict[str, Any] = _with_floats(self.data.decode()) if self.data else {}
        return fields | system


class _Message(msgspec.Struct, rename="camel", gc=False):
    table_name: str
    data: msgspec.Raw


class _Import(msgspec.Struct):
    tables: dict[str, dict[str, Any]]
    messages: list[_Message]


class CountingServer(ThreadingHTTPServer):
    """It serves inside a `with`. For more routes, extend `answer`."""

    block_on_close = False
    request_queue_size = 64  # A connection that finds the queue full is tried again after 1 s.
    keeps_every_table = False

    def __init__(self, model: Model = NO_LINK, schema: object = None) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.model = model
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.access = {"deployment_url": self.url, "access_key": "benchmark-key"}
        self.target = {"type": "convex", **self.access}
        self.count = 0  # Of the messages and patches for all tables but the connector's own.
        self.refuses_from = math.inf  # Once it has counted so many, as if the key were revoked.
        self.tables: defaultdict[str, dict[object, Row]] = defaultdict(dict)
        self._schema = schema
        self._clock = itertools.count(time.time_ns())
        self._queue: WorkQueue | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def app_wait(self) -> float:
        assert self._queue, "Nothing was written."
        return self._queue.app_wait()

    def answer(self, route: str, query: str, body: bytes) -> bytes | None:
        """`route` is the last part of the path. None refuses the key."""
        match route:
            case "import_airbyte_records":
                return self._import(body)
            case "mutation":
                self._serve(rows := body.count(b'{"fields":'))
                return _success([{"id": "j57"}] * rows)
            case "query":
                request = json.loads(body)
                return self._query(request["path"].rpartition("/")[2], request["args"])
            case "get_schema":
                return msgspec.json.encode(self._schema)
            case "primary_key_indexes_ready":
                return b'{"indexesReady":true}'
        return b"null"

    def note(self, table: str, row: Row) -> None:
        """Each version that is stored."""

    def _query(self, name: str, arguments: dict[str, Any]) -> bytes:
        if name == "ingress:version":
            return _success(1)
        if name == "tableSize":
            return _success(len(self.tables.get(arguments["tableName"], ())))
        if name != "tableData":
            return b'{"status":"error"}'  # With no list of imports, a swap is one request.
        with self._lock:
            rows = list(self.tables.get(arguments["table"], {}).values())
        start = int(arguments["paginationOpts"]["cursor"] or 0)
        end = start + int(arguments["paginationOpts"]["numItems"])
        page = (rows if arguments["order"] == "asc" else rows[::-1])[start:end]
        ending = {"isDone": end >= len(rows), "continueCursor": str(end)}
        return _success({"page": [row.exported() for row in page], **ending})

    def _import(self, body: bytes) -> bytes | None:
        arrival, request = time.monotonic(), msgspec.json.decode(body, type=_Import)
        sizes = Counter([message.table_name for message in request.messages])
        kept = {name for name in sizes if self.keeps_every_table or name.startswith(_OWN)}
        rows = sum(size for name, size in sizes.items() if not name.startswith(_OWN))
        with self._lock:
            if rows and self.count >= self.refuses_from:
                return None
            for message in [each for each in request.messages if each.table_name in kept]:
                key = request.tables[message.table_name].get("primaryKey")
                self._store(message.table_name, key, bytes(message.data))
        if rows:  # Rows of the connector's own that come with them take time too.
            self._serve(rows, own=sizes.total() - rows, arrival=arrival)
        return b""

    def _store(self, table: str, paths: list[list[str]] | None, data: bytes) -> None:
        rows, now = self.tables[table], next(self._clock)
        fields = msgspec.json.decode(data) if paths else {}
        # Locks and receipts are written by their first field alone, and then have an `n` of 0.
        names = ["k", "n"] if "k" in fields else [name for (name,) in paths or ()]
        key = tuple(map(fields.get, names)) or now
        old = rows.get(key) or Row(now, time.time() * 1000, now, None)
        row = Row(old.number, old.created_ms, now, data)
        if fields.get("_ab_cdc_deleted_at"):
            row.data = None
            rows.pop(key, None)
        elif old.data == data:
            return
        else:
            rows[key] = row
        self.note(table, row)

    def _serve(self, rows: int, *, own: int = 0, arrival: float | None = None) -> None:
        arrival = arrival or time.monotonic()
        with self._lock:
            self._queue = self._queue or WorkQueue(self.model, arrival)
            done = self._queue.serve(rows + own, arrival)
            self.count += rows
        time.sleep(max(0.0, done - time.monotonic()))


def _success(value: object) -> bytes:
    return msgspec.json.encode({"status": "success", "value": value})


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
        try:
            reply = self.server.answer(url.path.rpartition("/")[2], url.query, body)
        except Exception:  # A refusal ends the run, where a lost reply would be tried for minutes.
            traceback.print_exc()
            reply = None
        self._travel(round_trips=0.5)
        self.send_response(401 if reply is None else 200)
        reply = reply or b""
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_POST = do_PUT = serve

    def _travel(self, round_trips: float) -> None:
        time.sleep(round_trips * self.server.model.round_trip)

    def log_message(self, format: str, *args: object) -> None:
        pass
