"""Tables that an app uses: children with a reference, and patches through ingress.ts."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import Run
from benchmarks.records import declared, documents
from benchmarks.server import LINK, CountingServer, Model
from benchmarks.table_server import TableServer
from benchmarks.write import write_whole

_CHILDREN = 300_000
_CHILDREN_A_PARENT = 10
_CHILDREN_GOAL = 0.8
_REFERENCE = {"stream": "orders", "fields": [{"source": "customer_id", "references": "customers"}]}
_PATCHES = 1_000_000
_PATCHES_GOAL = 0.9
_ROWS_A_CALL, _CALLS_AT_ONCE = 500, 8  # The connector's own limits.


def parents_and_children(trial: Trial, children: int, model: Model, *, is_linked: bool) -> Run:
    """In one run, with the children's parents in no order."""
    parents = max(1, children // _CHILDREN_A_PARENT)

    def parent_of(child: int) -> int:
        return child * 7919 % parents + 1

    rows = {"customers": documents(parents), "orders": documents(children, customer_id=parent_of)}
    with TableServer(model) as server:
        target = server.target | {"streams": [_REFERENCE] * is_linked}
        run = write_whole(trial, target, "append_dedup", rows)
    stored = (row.exported() for row in server.tables["customers"].values())
    values = {row["id"]: row["_id" if is_linked else "id"] for row in stored}
    orders = (json.loads(row.data or b"") for row in server.tables["orders"].values())
    right = sum(order["customer_id"] == values[parent_of(order["id"])] for order in orders)
    run.expect(rows=(server.count, parents + children), right_children=(right, children))
    return run


def _children(trial: Trial) -> Result:
    count = trial.scaled(_CHILDREN)
    run, plain = (parents_and_children(trial, count, LINK, is_linked=b) for b in (True, False))
    ratio = plain.seconds / run.seconds
    return Result(run, count, [Figure("the speed with none", ratio, at_least=_CHILDREN_GOAL)])


class _FunctionServer(CountingServer):
    """It counts no imported row, so only patches pass."""

    def answer(self, route: str, query: str, body: bytes) -> bytes | None:
        is_imported = route == "import_airbyte_records" and b'"tableName":"items"' in body
        return None if is_imported else super().answer(route, query, body)


def _patches(trial: Trial) -> Result:
    count = trial.scaled(_PATCHES)
    ours = dict.fromkeys(json.loads(next(documents(1))), "any")
    with _FunctionServer(LINK, declared("items", **ours, starred="boolean?")) as server:
        run = write_whole(trial, server.target, "append_dedup", {"items": documents(count)})
    run.expect(rows=(server.count, count))
    ratio = _bare_client_seconds(count) / run.seconds
    return Result(run, count, [Figure("a bare client's speed", ratio, at_least=_PATCHES_GOAL)])


def _bare_client_seconds(count: int) -> float:
    """It starts no process, and its calls are made ahead."""
    rows = [b'{"fields":%b}' % row for row in documents(count)]
    parts = (rows[start : start + _ROWS_A_CALL] for start in range(0, count, _ROWS_A_CALL))
    calls = [b'{"path":"ingress:write","args":{"rows":[%b]}}' % b",".join(part) for part in parts]

    def call_in_turn(first: int) -> None:
        connection = HTTPConnection("127.0.0.1", server.server_port)
        for body in calls[first::_CALLS_AT_ONCE]:
            connection.request("POST", "/api/mutation", body)
            connection.getresponse().read()
        connection.close()

    with CountingServer(LINK) as server, ThreadPoolExecutor(_CALLS_AT_ONCE) as threads:
        start = time.perf_counter()
        list(threads.map(call_in_turn, range(_CALLS_AT_ONCE)))
        return time.perf_counter() - start


BENCHMARKS = [
    Benchmark("children", "Link, children with a reference", _children),
    Benchmark("patches", "Link, patches through ingress.ts", _patches),
]
