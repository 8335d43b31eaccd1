"""Connectors joined as a user joins them in a shell."""

import json
import shlex

from integration_tests.harness.process import DESTINATION, Result, arguments, run


def make_catalog(folder, source, config, *options, destination=DESTINATION):
    """`source discover | destination catalog`."""
    found = run([*source, "discover", *arguments(folder, config=config)], cwd=folder)
    assert found.code == 0, found.stdout + found.stderr
    return json.loads(
        run([*destination, "catalog", *options], found.stdout, cwd=folder).ok().stdout
    )


def sync(convex, source, config, catalog, destination=DESTINATION, state=None):
    """`source read | destination write`. Returns what each of them printed."""
    folder = convex.folder
    read = [*source, "read", *arguments(folder, config=config, catalog=catalog)]
    read += arguments(folder, state=state) if state else []
    write = [*destination, "write", *arguments(folder, config=convex.config(), catalog=catalog)]
    script = f"{_words(read)} 2>source.log | tee sent.jsonl | {_words(write)}"
    written = run(["bash", "-o", "pipefail", "-c", script], cwd=folder).ok()
    return Result(0, (folder / "sent.jsonl").read_bytes()), written


def _words(command):
    return shlex.join(map(str, command))
