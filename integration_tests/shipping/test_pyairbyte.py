"""PyAirbyte, with its default settings, runs each sync twice."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from destination_ingress import load
from integration_tests.harness.convex import Convex
from integration_tests.harness.process import environment
from integration_tests.harness.programs import virtualenv

HERE = Path(__file__).parent
OURS = Path(sys.executable).parent
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sync(tmp_path_factory):
    python = virtualenv("airbyte==0.71.3", newest_python=(3, 12)) / "python"
    folder = tmp_path_factory.mktemp("pyairbyte")
    # Its logs, temporary configs and cache all go to that folder.
    env = environment(dict.fromkeys(["HOME", "TMPDIR", "AIRBYTE_LOGGING_ROOT"], str(folder)))
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    ours, theirs = os.pipe()
    command = [python, HERE / "pyairbyte_sync.py", str(theirs)]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, pass_fds=[theirs], env=env, cwd=folder, bufsize=0
    )
    os.close(theirs)

    def sync(program, config, copy, route, checks=False):
        name = f"{program.name}-{route}"  # PyAirbyte files a saved state under these names.
        source = {"name": name, "local_executable": str(program), "config": config}
        destination = {
            "name": f"destination-of-{name}",
            "local_executable": str(OURS / "destination-ingress"),
            "config": copy.config(),
        }
        job = {"source": source, "destination": destination, "route": route, "checks": checks}
        process.stdin.write(json.dumps(job).encode() + b"\n")
        answer = json.loads(answers.readline() or '"PyAirbyte died."')
        assert answer == "done", answer

    with process, open(ours) as answers:
        yield sync
        process.kill()


@pytest.fixture(scope="module")
def keyless_source(tmp_path_factory):
    """Each start of a CDK source takes seconds, so all but `read` repeat their first answer."""
    script = tmp_path_factory.mktemp("keyless") / "source-keyless"
    real = shlex.join([sys.executable, str(HERE / "keyless_source.py")])
    script.write_text(
        "#!/bin/sh\n"
        f'[ "$1" = read ] && exec {real} "$@"\n'
        f'[ -s "$0.$1" ] || {real} "$@" > "$0.$1"\n'
        'cat "$0.$1"\n'
    )
    script.chmod(0o755)
    return script


@pytest.mark.parametrize(
    ("route", "number"),
    # PyAirbyte's cache holds a number as a DECIMAL(38, 9), and replays that as text.
    [("direct", float), ("cache", "{:.9f}".format)],
    ids=["direct", "cache"],
)
def test_pyairbyte_copies_a_table_and_then_its_changes(sync, convex, tmp_path, route, number):
    def copied(**options):
        sync(OURS / "source-egress", convex.access, copy, route, **options)
        return [(r["source_id"], r["name"], r["age"]) for r in copy.rows("users", by="name")]

    app = convex.deployment
    ada = app.insert("users", {"name": "Ada", "age": 36.0})
    zoe = app.insert("users", {"name": "Zoë", "age": 7.5})
    with Convex(tmp_path) as copy:
        assert copied(checks=True) == [(ada, "Ada", number(36)), (zoe, "Zoë", number(7.5))]

        app.replace(ada, {"name": "Ada", "age": 37.0})
        bo = app.insert("users", {"name": "Bo", "age": 1.0})
        app.delete(zoe)  # Only a read that goes on from the saved state can see this.
        assert copied() == [(ada, "Ada", number(37)), (bo, "Bo", number(1))]


@pytest.mark.parametrize("route", ["direct", "cache"])
def test_pyairbyte_overwrites_a_stream_with_no_key_twice(sync, keyless_source, convex, route):
    for _ in range(2):
        load([{"name": "old"}], "nothing", config=convex.config())
        sync(keyless_source, {"a": 1}, convex, route)
        assert sorted(row["name"] for row in convex.rows("colours")) == ["blue", "green", "red"]
        assert convex.rows("nothing") == []
