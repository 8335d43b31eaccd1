"""The source, pointed at one local deployment."""

import json

from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from integration_tests.harness.messages import stream
from integration_tests.harness.process import SOURCE, Result, Running, arguments, run
from source_egress import commands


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

    def __init__(self, convex, program=SOURCE):
        self.convex = convex
        self.deployment = convex.deployment
        self.server = convex.server
        self.program = program

    def fill(self, table, values, component=""):
        """One commit for each row. Returns their ids."""
        return [self.deployment.insert(table, {"n": float(n)}, component) for n in values]

    def command(self, verb, config=None, **files):
        files = {name: content for name, content in files.items() if content is not None}
        config = config if isinstance(config, bytes) else {**self.convex.access, **(config or {})}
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

    def read(self, streams, state=None, config=None):
        written, code = [], 0
        output = Output(written.append)
        config = {**self.convex.access, **(config or {})}
        try:
            commands.read({"streams": streams}, lambda: config, lambda: state, output)
        except ConnectorError as error:
            output.failure(error)
            code = 1
        return Result(code, b"".join(written))
