"""PyAirbyte driving both connectors, from one local deployment to another."""

import json
import sys
from pathlib import Path

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.process import run
from integration_tests.harness.programs import virtualenv

SCRIPT = Path(__file__).with_name("pyairbyte_sync.py")
OURS = Path(sys.executable).parent


def sync(original, copy, route):
    python = virtualenv("airbyte==0.71.3", newest_python=(3, 12)) / "python"
    source = [OURS / "source-egress", json.dumps(original.access)]
    destination = [OURS / "destination-ingress", json.dumps(copy.config())]
    folder = str(copy.folder)
    # Its logs, temporary configs and cache all go to the test's folder.
    env = {"HOME": folder, "TMPDIR": folder, "AIRBYTE_LOGGING_ROOT": folder}
    result = run([python, SCRIPT, *source, *destination, route], env=env, cwd=folder)
    assert result.code == 0, (result.stdout[-2000:] + result.stderr[-4000:]).decode()
    return [(row["source_id"], row["name"], row["age"]) for row in copy.rows("users", by="name")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "number"),
    # PyAirbyte's cache holds a number as a DECIMAL(38, 9), and replays that as text.
    [("direct", float), ("cache", "{:.9f}".format)],
    ids=["direct", "cache"],
)
def test_pyairbyte_copies_a_table_and_then_its_changes(convex, tmp_path, route, number):
    app = convex.deployment
    ada = app.insert("users", {"name": "Ada", "age": 36.0})
    zoe = app.insert("users", {"name": "Zoë", "age": 7.5})
    with Convex(tmp_path) as copy:
        assert sync(convex, copy, route) == [(ada, "Ada", number(36)), (zoe, "Zoë", number(7.5))]

        app.replace(ada, {"name": "Ada", "age": 37.0})
        bo = app.insert("users", {"name": "Bo", "age": 1.0})
        app.delete(zoe)
        # Without a saved state the source takes a new snapshot, which holds no deletes.
        kept = [(zoe, "Zoë", 7.5)] if route == "direct" else []
        expected = [(ada, "Ada", number(37)), (bo, "Bo", number(1)), *kept]
        assert sync(convex, copy, route) == expected
