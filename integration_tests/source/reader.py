"""The source, pointed at one local deployment."""

import itertools
import json
from functools import partial

from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from integration_tests.harness.messages import stream
from integration_tests.harness.process import SOURCE, Result, Running, arguments, run
from integration_tests.harness.server import answer
from source_egress import commands

REFUSAL = answer(400, {"code": "Refused", "message": ""})


def incremental(name, **options):
    return stream(name, "append_dedup", "_id", **options)


def full_refresh(name, **options):
    return stream(name, "overwrite", **options)


def saved(name, stream_state):
    body = {"stream_descriptor": {"name": name}, "stream_state": stream_state}
    return {"type": "STREAM", "stream": body}


def rows(result, name=None):
    return [record["data"] for record in result.records if name in (None, record["stream"])]


def numbers(result, name=None):
    return sorted(row["n"] for row in rows(result, name))


def positions(result, name):
    streams = [state["stream"] for state in result.states]
    return [s["stream_state"] for s in streams if s["stream_descriptor"]["name"] == name]


def statuses(result, name):
    traces = [trace["stream_status"] for trace in result.of("trace") if "stream_status" in trace]
    return [trace["status"] for trace in traces if trace["stream_descriptor"]["name"] == name]


def after(count, fault):
    """Faults that let `count` requests for documents through, and meet the rest with `fault`.

    The guard's requests, for ids alone or for the server's time, do not count.
    """
    seen = itertools.count()

    def meet(request, forward):
        is_guards = b'"_id": "incl"' in request.body or "source_egress_clock" in request.query
        return forward() if is_guards or next(seen) < count else fault(request, forward)

    return itertools.repeat(meet)


def copy_of(*results):
    """The `n` of each row that a destination holds after these reads."""
    latest = {row["_id"]: row for result in results for row in rows(result)}
    return sorted(row["n"] for row in latest.values() if not row["_deleted"])


def rewrite(change):
    """A fault that lets `change` edit the server's answer."""

    def fault(request, forward):
        status, headers, body = forward()
        page = json.loads(body)
        change(page)
        return status, headers, json.dumps(page).encode()

    return fault


class Reader:
    """Runs the source as a process."""

    def __init__(self, convex, program=SOURCE, **options):
        self.config = {**convex.access, **options}
        self.convex = convex
        self.deployment = convex.deployment
        self.server = convex.server
        self.program = program

    @property
    def uses_data_sync(self):
        return self.convex.write_route != "airbyte_ingress" and "export_api" not in self.config

    @property
    def snapshot_route(self):
        return "data/sync" if self.uses_data_sync else "list_snapshot"

    @property
    def changes_route(self):
        return "data/sync" if self.uses_data_sync else "document_deltas"

    def pages_of(self, size):
        app = self.deployment
        app.sync_page_size = app.snapshot_page_size = app.delta_page_size = size

    def fill(self, table, values, component=""):
        """One commit for each row. Returns their ids."""
        return [self.deployment.insert(table, {"n": float(n)}, component) for n in values]

    def command(self, verb, config=None, **files):
        files = {name: content for name, content in files.items() if content is not None}
        config = config if isinstance(config, bytes) else {**self.config, **(config or {})}
        return [*self.program, verb, *arguments(self.convex.folder, config=config, **files)]

    def check(self, config=None):
        return run(self.command("check", config)).ok().status

    def discover(self):
        return run(self.command("discover"))

    def streams(self):
        (catalog,) = self.discover().ok().of("catalog")
        return catalog["streams"]

    def read(self, streams, state=None, config=None):
        return run(self.command("read", config, catalog={"streams": streams}, state=state))

    def start(self, streams, state=None):
        return Running(self.command("read", catalog={"streams": streams}, state=state))


class QuickReader(Reader):
    """Reads inside the test's process, since starting one costs more than most tests do."""

    def discover(self):
        return self._run(lambda output: commands.discover(self.config, output))

    def read(self, streams, state=None, config=None):
        catalog, config = {"streams": streams}, {**self.config, **(config or {})}
        return self._run(partial(commands.read, catalog, lambda: config, lambda: state))

    def _run(self, command):
        written, code = [], 0
        output = Output(written.append)
        try:
            command(output)
        except ConnectorError as error:
            output.failure(error)
            code = 1
        return Result(code, b"".join(written))
