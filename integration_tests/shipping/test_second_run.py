"""Real programs, with their default settings, give the same table on the second run."""

import json
import sys
from pathlib import Path

import pytest

from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.harness.programs import virtualenv

HERE = Path(__file__).parent
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("route", ["direct", "cache"])
def test_pyairbyte_overwrites_a_stream_with_no_key_twice(convex, tmp_path, route):
    python = virtualenv("airbyte==0.71.3", newest_python=(3, 12)) / "python"
    source = tmp_path / "source.sh"
    source.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{HERE / "keyless_source.py"}" "$@"\n')
    source.chmod(0o755)
    ours = [Path(sys.executable).with_name("destination-ingress"), json.dumps(convex.config())]
    command = [
        python,
        HERE / "pyairbyte_defaults.py",
        source,
        '{"a": 1}',
        *ours,
        route,
    ]
    env = dict.fromkeys(["HOME", "TMPDIR", "AIRBYTE_LOGGING_ROOT"], str(tmp_path))
    for _ in range(2):
        convex.deployment.insert("nothing", {"name": "old"})
        result = run(command, env=env, cwd=tmp_path)
        assert result.code == 0, (result.stdout[-2000:] + result.stderr[-4000:]).decode()
        assert [row["name"] for row in convex.rows("colours", by="name")] == [
            "blue",
            "green",
            "red",
        ]
        assert convex.rows("nothing") == []


def test_faker_overwrites_twice_from_the_echoed_state(convex, tmp_path):
    faker = virtualenv("airbyte-source-faker==7.2.1", newest_python=(3, 12)) / "source-faker"
    settings = {"count": 100, "seed": 1, "parallelism": 1, "always_updated": False}
    config = arguments(tmp_path, config=settings)
    found = run([faker, "discover", *config]).stdout
    flags = ["--stream", "users", "--mode", "overwrite"]
    catalog = json.loads(run([*DESTINATION, "catalog", *flags], found).stdout)
    saved = []
    for _ in range(2):
        read = run([faker, "read", *config, *arguments(tmp_path, catalog=catalog, state=saved)])
        saved = convex.write(catalog["streams"], read.stdout).ok().states[-1:]
        assert saved
        assert [row["id"] for row in convex.rows("users", by="id")] == list(range(1, 101))
