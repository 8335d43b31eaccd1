import itertools
import json
from contextlib import nullcontext

import pytest

from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from destination_ingress.airbyte.protocol import load_config
from destination_ingress.runs.run import Run
from destination_ingress.runs.verify import compare
from destination_ingress.sources.airbyte.messages import Parser
from destination_ingress.sources.airbyte.refreshes import read_catalog
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, feed, records, status, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.harness.server import answer
from integration_tests.overwrite.sources import fill, rows

USERS = stream("users", "append_dedup", "id")


def verify(destination, entry, messages, target=None):
    config = destination.config(target)
    files = arguments(destination.folder, config=config, catalog={"streams": [entry]})
    done = run([*DESTINATION, "verify", "--json", *files], messages)
    return done.code, json.loads(done.stdout).get("verify", {}).get("users"), done.stderr.decode()


def counts(result):
    return [result[name] for name in ("matching", "missing", "extra", "different")]


@pytest.mark.parametrize("mode", ["append", "append_dedup", "overwrite"])
@pytest.mark.parametrize(
    "target", [{}, {"record_id_field": "rid"}, {"overwrite_strategy": "merge"}]
)
def test_a_table_just_written_matches_after_renames_and_conversions(convex, mode, target):
    entry = stream("users", mode, "_id")
    data = [{"_id": 2**60 + n, "名前": {"$ref": float("nan")}, "v": 0.1} for n in range(3)]
    messages = [*records("users", data), deletion("users", _id=2**60)]
    convex.write([entry], messages, target).ok()
    convex.server.requests.clear()
    code, result, text = verify(convex, entry, messages, target)
    assert (code, counts(result)) == (0, [len(convex.rows("users")), 0, 0, 0]), text
    assert not [r for r in convex.server.requests if "import" in r.path and r.method != "GET"]


@pytest.mark.parametrize("mode", ["append_dedup", "overwrite"])
def test_it_names_keys_and_fields_but_no_values(tmp_path, mode):
    with Convex(tmp_path, export_enabled=False) as convex:
        fill(convex, "users", [*rows([1, 4]), {"id": 2, "v": {"a": "old secret", "b": "same"}}])
        data = [*rows([1, 3]), {"id": 2, "v": {"a": "new secret", "b": "same"}, "w": True}]
        code, result, text = verify(convex, stream("users", mode, "id"), records("users", data))
    assert (code, counts(result)) == (1, [1, 1, 1, 1])
    assert "missing: key [3]" in text
    assert "extra: key [4]" in text
    assert 'different: key [2], in "v.a", "w"' in text
    assert "secret" not in text + json.dumps(result)
    assert ("only an increment" in text) is (mode == "append_dedup")


@pytest.mark.parametrize(
    ("key", "data"),
    [
        ("User ID", [{"User ID": 1}]),
        ("id", [{"id": 1, "_ab_cdc_lsn": 5}]),
        ("id", [*rows([1]), *rows([1], version=1)]),
    ],
    ids=["renamed key", "CDC", "repeated key"],
)
def test_an_overwritten_table_matches_whether_it_was_merged_or_swapped(convex, key, data):
    entry, messages = stream("users", "overwrite", key), records("users", data)
    convex.write([entry], messages).ok()
    code, result, _ = verify(convex, entry, messages)
    assert (code, counts(result)) == (0, [len(convex.rows("users")), 0, 0, 0])


def test_it_needs_no_permission_to_import(convex):
    fill(convex, "users", rows([1]))
    refusal = answer(403, {"code": "OperationNotPermitted", "message": "No."})
    convex.server.fail_with("streaming_import", itertools.repeat(refusal))
    assert verify(convex, USERS, records("users", rows([1])))[0] == 0


@pytest.mark.parametrize(
    ("held", "is_right"), [([1, 9], True), ([1, 2, 9], False), ([1, 1], False)]
)
def test_an_increment_excuses_only_the_rows_of_keys_that_it_did_not_send(convex, held, is_right):
    fill(convex, "users", rows(held))
    output = Output(lambda _lines: None)
    run = Run(load_config(convex.config(), output), output)
    verifier = run.target.verifier(streams := read_catalog({"streams": [USERS]}))
    lines = feed([*records("users", rows([1])), deletion("users", id=2)])
    verifier.add(Parser(streams, print).parse(lines).records)
    with nullcontext() if is_right else pytest.raises(ConnectorError, match="does not hold"):
        compare(run, verifier, streams)


def test_a_stream_with_no_key_is_a_multiset(convex):
    fill(convex, "users", rows([1, 1, 1, 2]))
    code, result, _ = verify(convex, stream("users"), records("users", rows([2, 2, 1, 3])))
    assert (code, counts(result)) == (1, [2, 2, 2, 0])


def test_a_second_row_of_one_key_is_extra_and_an_invalid_record_is_missing(convex):
    fill(convex, "users", rows([1, 1]))
    code, result, _ = verify(convex, USERS, records("users", [*rows([1]), {"v": 0}]))
    assert (code, counts(result), result["invalid"]) == (1, [1, 1, 1, 0], 1)


def test_a_failed_source_is_not_compared(convex):
    code, result, text = verify(convex, USERS, [status("users", "STARTED")])
    assert (code, result) == (1, None)
    assert "nothing was compared" in text


def test_only_convex_can_be_verified(semilayer):
    code, _, text = verify(semilayer, USERS, [])
    assert (code, "cannot be read back" in text) == (1, True)
