"""Small copies of the loads in benchmarks/memory_loads.py, judged by what each item costs."""

import json
import tracemalloc
from contextlib import closing, contextmanager

from connector_kit.catalog import Stream, parse_catalog
from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.pipeline.checkpoints import Checkpoints
from destination_ingress.records import State
from destination_ingress.report.report import Report
from destination_ingress.state.sink import StateSink
from destination_ingress.targets.base import Mode
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import plan_tables
from integration_tests.harness.messages import stream


@contextmanager
def at_most(peak_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] <= peak_bytes
    finally:
        tracemalloc.stop()


def test_a_column_of_a_wide_catalog_costs_little(tmp_path):
    streams = [
        stream(f"t{t}", fields={f"t{t}_c{c}": {"type": ["null", "string"]} for c in range(40)})
        for t in range(100)
    ]
    (path := tmp_path / "catalog.json").write_text(json.dumps({"streams": streams}))
    options = PlanOptions()
    with at_most(600 * 40 * 100):
        plan_tables(parse_catalog(read_json(str(path), "catalog")), options)


def test_states_that_wait_for_the_end_are_kept_on_disk_and_all_come_back():
    late, echoed = Stream(name="late", mode="overwrite"), []
    writers = {late: Mode()}
    writers[late].is_deferred = True
    sink = StateSink(lambda line: echoed.append(json.loads(line)["n"]))
    report = Report(Output(lambda _: None), writers)
    with at_most(12 * 2**20), closing(Checkpoints(writers, report, sink)) as checkpoints:
        for n in range(150):
            text = json.dumps({"n": n, "state": {"offsets": "x" * 200_000}})
            checkpoints.receive([], [State(n, late.id, text, has_id=True)])
        checkpoints.release_all()
    assert echoed == list(range(150))
