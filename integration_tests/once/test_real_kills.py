"""Processes that die by SIGKILL, and sources that are not scripted."""

import json
import shlex
import sys

import pytest

from integration_tests.harness.messages import stream
from integration_tests.harness.process import DESTINATION, ROOT, Running, arguments, run
from integration_tests.harness.programs import virtualenv
from integration_tests.once.runs import multiset
from integration_tests.sync.nights import said


def killed_at(convex, command, request):
    """That request with rows is stored, and its sender dies before it hears so."""

    def store_and_kill(_request, forward):
        forward()
        running.process.kill()

    convex.server.fail(convex.write_route, *[None] * (request - 1), store_and_kill)
    with Running(command, env={"DO_NOT_TRACK": "1"}) as running:
        assert running.wait().signal == 9


def command_for(convex, *words):
    config = convex.config({"max_concurrent_requests": 1})
    return [*DESTINATION, *map(str, words), *arguments(convex.folder, config=config)]


def test_a_killed_load_is_finished_at_once_by_the_same_command(convex, tmp_path):
    (path := tmp_path / "log.csv").write_text("n\n" + "".join(f"{n % 7}\n" for n in range(9000)))
    killed_at(convex, load := command_for(convex, "load", path), request=1)
    assert 0 < len(convex.rows("log")) < 9000
    assert "goes on after them" in said(run(load))
    assert multiset(convex.rows("log")) == multiset({"n": n % 7} for n in range(9000))


@pytest.mark.slow
def test_faker_dies_and_then_its_sync_is_killed_and_each_product_lands_once(convex, tmp_path):
    faker = virtualenv("airbyte-source-faker==7.2.1", newest_python=(3, 12)) / "source-faker"
    mortal = [sys.executable, ROOT / "integration_tests/sync/mortal_source.py", tmp_path / "sent"]
    (config := tmp_path / "faker.json").write_text(json.dumps({"count": 100, "seed": 1}))
    # Faker stamps each record with the time of the read, which would make it another record.
    unstamped = [{"stream": "products", "fields": [{"source": "updated_at", "as": "omit"}]}]
    sync = command_for(convex, "sync", "--source", shlex.join(map(str, [*mortal, faker])))
    catalog = {"streams": [stream("products", fields=["updated_at"])]}  # It spares a `discover`.
    sync += ["--source-config", str(config), *arguments(tmp_path, catalog=catalog)]
    sync += ["--state-in-convex", "faker", "--set", f"streams={json.dumps(unstamped)}"]

    said(run(sync, env={"DO_NOT_TRACK": "1", "DIES_AFTER_RECORDS": "30"}), 1)
    assert len(convex.rows("products")) == 30
    killed_at(convex, sync, request=1)
    assert "had landed in an earlier run" in said(run(sync, env={"DO_NOT_TRACK": "1"}))
    assert sorted(row["id"] for row in convex.rows("products")) == list(range(1, 101))
