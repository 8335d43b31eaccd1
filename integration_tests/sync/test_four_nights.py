"""Real faker through `sync`, as a nightly job runs it."""

import json
import shlex
import sys
from collections import Counter
from pathlib import Path

import pytest

from integration_tests.harness.process import DESTINATION, Result, arguments, run
from integration_tests.harness.programs import virtualenv
from integration_tests.overwrite.sources import store
from integration_tests.sync.nights import said

pytestmark = pytest.mark.slow
COUNT = 40
SETTINGS = {"count": COUNT, "seed": 1, "parallelism": 1, "always_updated": False}


def test_four_nights_of_which_one_dies_half_way_and_one_at_start_up(convex, tmp_path):
    faker = virtualenv("airbyte-source-faker==7.2.1", newest_python=(3, 12)) / "source-faker"
    copy, config = tmp_path / "sent.jsonl", tmp_path / "faker.json"
    mortal = [sys.executable, Path(__file__).with_name("mortal_source.py"), copy, faker]
    command = [*DESTINATION, "sync", "--source", shlex.join(map(str, mortal))]
    command += ["--source-config", str(config), *arguments(tmp_path, config=convex.config())]
    command += ["--state-in-convex", "faker", "--mode", "products=overwrite"]
    latest = {"products": {}, "users": {}, "purchases": {}}

    def night(code, *flags, settings=SETTINGS, **env):
        """What `sync` said, and how many records of each stream faker sent."""
        config.write_text(json.dumps(settings))
        words = said(run([*command, *flags], env={"DO_NOT_TRACK": "1", **env}), code)
        sent = Result(0, copy.read_bytes()).records
        for record in sent:
            latest[record["stream"]][record["data"]["id"]] = record["data"]
        return words, Counter(record["stream"] for record in sent)

    def assert_exact(*tables):
        for table in tables:
            assert convex.rows(table, by="id") == [row for _, row in sorted(latest[table].items())]

    store(convex, "products", [{"id": 999}], key="id")
    words, sent = night(1, DIES_AFTER_RECORDS=str(2 * COUNT + 10))
    assert "ended by signal 9" in words
    assert sent == {"products": COUNT, "users": COUNT, "purchases": 10}
    assert convex.rows("products") == [{"id": 999}]

    words, sent = night(1, settings={**SETTINGS, "count": "many"})
    assert "is not of type 'integer'" in words and not sent
    assert convex.rows("products") == [{"id": 999}]
    assert_exact("users", "purchases")

    _, sent = night(0, "--verify")
    assert (sent["products"], sent["users"]) == (COUNT, 0) and sent["purchases"] > 10
    assert_exact(*latest)
    product_ids = {row["_id"] for row in convex.deployment.rows("products")}

    _, sent = night(0)
    assert sent == {"products": COUNT}
    assert_exact(*latest)
    assert {row["_id"] for row in convex.deployment.rows("products")} == product_ids
