"""A file that cannot grow is named, and no state or old row is lost to it."""

import shlex

import pytest

from connector_kit.errors import ConfigError
from connector_kit.scratch import Scratch
from integration_tests.harness.messages import record, state, stream
from integration_tests.harness.process import run

ATOMIC = {"overwrite_strategy": "atomic"}
LARGE_STATE = state("t", 1)
LARGE_STATE["state"]["stream"]["stream_state"] = {"offsets": "x" * 1_000_000}


def write_with_small_files(convex, messages, mode, **options):
    command = shlex.join(convex.command([stream("t", mode, "id")], ATOMIC, **options))
    # Without the variable, Python would leave cut bytecode files behind.
    limited = ["sh", "-c", f"ulimit -f 1 && PYTHONDONTWRITEBYTECODE=1 {command}"]
    return run(limited, messages, {"TMPDIR": str(convex.folder)})


@pytest.mark.parametrize(
    ("what", "states"), [("the new rows", [state("t", 1)]), ("waiting states", [LARGE_STATE] * 9)]
)
def test_a_temporary_file_is_named_by_its_folder(convex, what, states):
    convex.deployment.insert("t", {"id": "old"})
    result = write_with_small_files(convex, [record("t", {"id": "x" * 2000}), *states], "overwrite")
    for words in (what, str(convex.folder), "Make room"):
        assert words in result.error["message"]
    assert (convex.rows("t"), result.states) == ([{"id": "old"}], [])


def test_the_file_of_rejected_records_is_named(convex, tmp_path):
    path = str(tmp_path / "rejected.jsonl")
    messages = [record("t", {"no_id": "x" * 2000}), state("t", 1)]
    options = {"on_invalid_record": "continue", "rejected_records_file": path}
    result = write_with_small_files(convex, messages, "append_dedup", **options)
    assert (path in result.config_error, result.states) == (True, [])


def test_a_full_scratch_file_names_the_folder_that_sqlite_chose(tmp_path, monkeypatch):
    monkeypatch.setenv("SQLITE_TMPDIR", str(tmp_path))
    scratch = Scratch("rows", "CREATE TABLE rows (body BLOB); PRAGMA max_page_count = 10")
    with pytest.raises(ConfigError, match=f"{tmp_path}.*disk is full"):
        scratch.run("INSERT INTO rows VALUES (zeroblob(1000000))")
