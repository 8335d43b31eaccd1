"""`load`, `sync` and the platform's `write`, run in this process, and a way to kill them."""

import json
from collections import Counter
from contextlib import contextmanager, nullcontext, suppress
from functools import partial

from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.airbyte.protocol import load_config
from destination_ingress.records import Record, State
from destination_ingress.runs import sync as sync_module
from destination_ingress.runs.load import LoadRequest, load_files, load_rows
from destination_ingress.runs.run import Run
from destination_ingress.runs.write import write
from destination_ingress.sources.base import Block, IteratorReading, Outcome

QUICK = RetryPolicy(first_wait_seconds=0.0005, longest_wait_seconds=0.002, deadline_seconds=60)
CRASH = ConnectorError("The source crashed.")
_DEAD = 401, {}, b'{"code":"BadAdminKey"}'


def events(cursor=None, **more):
    return Stream(
        name="events", sync_mode="incremental", cursor=(cursor,) if cursor else (), **more
    )


def multiset(rows):
    return Counter(tuple(sorted(row.items())) for row in rows)


def writes_rows(request):
    return "import_airbyte_records" in request.path and not request.is_bookkeeping


class Script:
    """A source. `steps` gets the position, and gives blocks: rows, positions and CRASH."""

    def __init__(self, stream, steps, position=None):
        self.streams, self._steps, self._position = [stream], steps, position

    def read(self, state=None):
        position = json.loads(state)[0]["stream"]["stream_state"]["at"] if state else self._position
        return IteratorReading(self._blocks(self._steps(position)), Outcome.WHOLE)

    def _blocks(self, blocks):
        (stream,), line = self.streams, 0
        for steps in blocks:
            if steps is CRASH:
                raise CRASH
            block = Block()
            for step in steps:
                line += 1
                if isinstance(step, dict):
                    block.records.append(Record(stream, line, json.dumps(step).encode()))
                    continue
                body = {"stream_descriptor": {"name": stream.name}, "stream_state": {"at": step}}
                text = json.dumps({"type": "STATE", "state": {"type": "STREAM", "stream": body}})
                block.states.append(State(line, stream.id, text))
            yield block


class Runs:
    """`meet` sees each request, as a fault of the harness's server does."""

    def __init__(self, convex, monkeypatch):
        self.convex = convex
        self.state_file = convex.folder / "state.json"
        self.meet = lambda request, forward: forward()
        self.messages = []
        self.is_dead = False
        self._monkeypatch = monkeypatch
        self._left_by_the_dead = None
        server, handle = convex.server, convex.server.handle
        server.handle = lambda r: _DEAD if self.is_dead else self.meet(r, lambda: handle(r))

    def kill(self):
        """From now on nothing that the run does has any effect."""
        if not self.is_dead:
            saved = self.state_file.read_bytes() if self.state_file.exists() else b"[]"
            self._left_by_the_dead = saved, len(self.messages)
            self.is_dead = True

    def kill_after(self, requests):
        """That many requests with rows land, and the answer to the last is lost."""
        left = iter(range(requests - 1, -1, -1))

        def meet(request, forward):
            if not writes_rows(request):
                return forward()
            if (more := next(left, None)) is None:
                return None
            reply = forward()
            return reply if more else self.kill()

        self.meet = meet

    @contextmanager
    def run(self, **target):
        self.is_dead, self.messages = False, []
        messages = self.messages
        output = Output(lambda lines: messages.extend(map(json.loads, lines.splitlines())))
        config = load_config(self.convex.config(target, dry_run=target.pop("dry", False)), output)
        try:
            with Run(config, output, policy=QUICK) as run:
                run.write = partial(self._unless_dead, run.write)
                yield run
        except ConnectorError:
            if not self.is_dead:
                raise
        if self.is_dead:
            saved, said = self._left_by_the_dead
            self.state_file.write_bytes(saved)
            self.messages = messages[:said]
            self.meet = getattr(self, "always", lambda request, forward: forward())

    def _unless_dead(self, write, *arguments, **options):
        """A run that was killed at its start takes its key for one that cannot read. It would
        send with no lock, and such a request could arrive once the next run has begun."""
        if self.is_dead:
            raise CRASH
        return write(*arguments, **options)

    def load(self, rows, name="events.json", mode=None, keys=(), **target):
        (path := self.convex.folder / name).write_text(json.dumps(rows))
        with self.run(**target) as run:
            load_files(run, LoadRequest(paths=[str(path)], table="events", mode=mode, keys=keys))

    def load_rows(self, rows, mode=None, key=(), **target):
        with self.run(**target) as run:
            load_rows(run, rows, "events", key, mode, {})

    def sync(self, stream, steps, **target):
        source = Script(stream, steps)
        self._monkeypatch.setattr(sync_module, "open_source", lambda *_: nullcontext(source))
        with self.run(**target) as run:
            sync_module.sync(run, sync_module.SyncRequest(source="s", state=str(self.state_file)))

    def attempt(self, job, stream, steps, position=None):
        """Of a job of the platform. Returns the positions that were echoed."""
        with self._monkeypatch.context() as patch, suppress(ConnectorError), self.run() as run:
            patch.setenv("WORKER_JOB_ID", str(job))
            write(run, Script(stream, steps, position))
        states = [message["state"] for message in self.messages if "state" in message]
        return [state["stream"]["stream_state"]["at"] for state in states]

    @property
    def logs(self):
        return "\n".join(m["log"]["message"] for m in self.messages if "log" in m)

    @property
    def table(self):
        return multiset(self.convex.rows("events"))

    def history(self):
        return self.convex.rows("airbyte_runs", by="started_at")
