"""A server that only counts records, optionally behind a model of a remote link."""

import json
import random
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from benchmarks.loads import Load, compact, document

ROUND_TRIP_SECONDS = 0.030
SECONDS_PER_RECORD = 50e-6
SERVED_AT_ONCE = 4
PAGE_SIZE = 1024
_SNAPSHOT = 1_767_225_600_000_000_000


class CountingServer(ThreadingHTTPServer):
    block_on_close = False

    def __init__(self, load: Load) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.load = load
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.count = 0
        self.lock = threading.Lock()
        self.slots = threading.Semaphore(SERVED_AT_ONCE)
        self.stalled_until = time.monotonic() + load.stall_seconds
        rng = random.Random(1)
        # Each row has a time of its own, as in a table that an app fills one mutation at a time.
        self.rows = [
            compact(
                {
                    "_component": "",
                    "_table": "stream_0",
                    "_ts": _SNAPSHOT - 1_000_003_007 * number,
                    "_creationTime": 1767225600000.5 + number,
                    "_id": f"j57{number:029x}",
                    **document(number, rng),
                }
            )
            for number in range(PAGE_SIZE)
        ]
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: CountingServer

    def handle(self) -> None:
        self._travel(2 * ROUND_TRIP_SECONDS)  # TCP and TLS.
        super().handle()

    def serve(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self._travel(ROUND_TRIP_SECONDS / 2)
        reply = self._answer(body)
        self._travel(ROUND_TRIP_SECONDS / 2)
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_POST = do_PUT = serve

    def _answer(self, body: bytes) -> bytes:
        url = urlsplit(self.path)
        match url.path.rpartition("/")[2]:
            case "import_airbyte_records":
                self._store(body.count(b'"tableName"'))
                return b""
            case "primary_key_indexes_ready":
                return b'{"indexesReady":true}'
            case "json_schemas":
                tables = {"stream_0": {"type": "object", "properties": {"_id": {"type": "string"}}}}
                return compact({"": tables} if "byComponent=true" in url.query else tables)
            case "get_table_column_names":
                return compact({"byComponent": {"": [{"name": "stream_0", "columns": ["_id"]}]}})
            case "list_snapshot":
                query = {name: values[0] for name, values in parse_qs(url.query).items()}
                return self._page(int((json.loads(body) if body else query).get("cursor") or 0))
        return b"null"

    def _store(self, count: int) -> None:
        server = self.server
        time.sleep(max(0.0, server.stalled_until - time.monotonic()))
        with server.slots:
            self._travel(count * SECONDS_PER_RECORD)
        with server.lock:
            server.count += count

    def _page(self, start: int) -> bytes:
        total = self.server.load.messages_expected
        end = min(start + PAGE_SIZE, total)
        cursor = str(end) if end < total else None
        rest = compact({"snapshot": _SNAPSHOT, "cursor": cursor, "hasMore": end < total})
        return b'{"values":[%b],%b' % (b",".join(self.server.rows[: end - start]), rest[1:])

    def _travel(self, seconds: float) -> None:
        if self.server.load.link:
            time.sleep(seconds)

    def log_message(self, format: str, *args: object) -> None:
        pass
