"""`sync`, run with a scripted source."""

import json
import shlex
import sys
import time
from pathlib import Path

from integration_tests.harness.messages import feed
from integration_tests.harness.process import DESTINATION, PATIENCE_SECONDS, arguments, run

CRASH = ["exit", 1]


def described(name, *, key=None, is_incremental=True, namespace=None):
    return {
        "name": name,
        "namespace": namespace,
        "json_schema": {"type": "object", "properties": {}},
        "supported_sync_modes": ["full_refresh", *["incremental"] * is_incremental],
        "source_defined_cursor": is_incremental,
        "source_defined_primary_key": [[key]] if key else None,
    }


# By default these are deduplicated, appended to and overwritten.
STREAMS = [
    described("users", key="id"),
    described("events"),
    described("prices", is_incremental=False),
]


def rows(name, /, *ids, **fields):
    return [
        {"type": "RECORD", "record": {"stream": name, "data": {"id": each, **fields}}}
        for each in ids
    ]


def entry(name, cursor):
    return {"stream_descriptor": {"name": name}, "stream_state": {"cursor": cursor}}


def at(name, cursor):
    return {"type": "STATE", "state": {"type": "STREAM", "stream": entry(name, cursor)}}


def positions(text):
    """Each stream's cursor in an array of STREAM states."""
    entries = [state["stream"] for state in json.loads(text or "[]")]
    return {e["stream_descriptor"]["name"]: e["stream_state"]["cursor"] for e in entries}


def said(result, code=0):
    assert result.code == code, result.stderr.decode()
    return result.stderr.decode()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Nights:
    """A step is a message, a line as bytes, or a list that scripted_source.py knows."""

    def __init__(self, convex):
        self.convex = convex
        self.folder = convex.folder
        self.streams = STREAMS
        self.state_file = self.folder / "state.json"
        self.state_flags = ["--state", str(self.state_file)]
        self.source_config = self.folder / "source.json"
        self.source_config.write_text('{"api_token": "first-token"}')
        script = Path(__file__).with_name("scripted_source.py")
        self.source = shlex.join([sys.executable, "-IS", str(script), str(self.folder)])

    def command(self, steps, *flags, discover=(), spec=(), target=None, config=True):
        found = {"type": "CATALOG", "catalog": {"streams": self.streams}}
        script = {"discover": _steps([*discover, found]), "read": _steps(steps), "spec": spec}
        (self.folder / "script.json").write_text(json.dumps(script))
        source = ["--source", self.source]
        source += ["--source-config", str(self.source_config)] if self.source_config else []
        config = arguments(self.folder, config=self.convex.config(target)) if config else []
        return [*DESTINATION, "sync", *source, *config, *self.state_flags, *flags]

    def __call__(self, steps, *flags, env=None, **options):
        return run(self.command(steps, *flags, **options), env=env)

    def ids(self, table):
        return sorted(row["id"] for row in self.convex.rows(table))

    @property
    def calls(self):
        path = self.folder / "calls.jsonl"
        return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []

    @property
    def handed(self):
        """The text of the state that the last `read` got, or None."""
        assert self.calls[-1]["action"] == "read"
        return self.calls[-1].get("state")

    @property
    def saved(self):
        return positions(self.state_file.read_text())


def _steps(steps):
    return [s if isinstance(s, list) else ["print", feed([s]).decode()] for s in steps]
