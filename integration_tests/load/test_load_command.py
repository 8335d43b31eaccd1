import gzip
import hmac
import json
import re
import signal

import pytest

from integration_tests.harness.convex import KEY
from integration_tests.harness.process import DESTINATION, Running, arguments, run
from integration_tests.sync.nights import said

ORDERS = "id,zip,total\n1,01234,9.5\n2,99999,\n"
ROWS = [{"id": 1, "zip": "01234", "total": 9.5}, {"id": 2, "zip": "99999", "total": None}]


def ids(convex):
    return {row["id"]: row["_id"] for row in convex.deployment.rows("orders")}


def test_a_file_is_appended_to_the_table_of_its_name_in_plain_words(convex, load):
    result = load(gzip.compress(ORDERS.encode()), name="orders.csv.gz")
    words = said(result)
    assert convex.rows("orders", by="id") == ROWS
    assert result.stdout == b"" and "{" not in words and "s3cr3t" not in words
    assert words.startswith(f"Writing to the dev deployment at {convex.server.url}.")
    assert '"zip" text' in words and words.split()[-4:-2] == ["2", "2"]
    said(load(ORDERS))
    assert len(convex.rows("orders")) == 4


def test_with_a_key_it_upserts(either_convex, load, tmp_path):
    config = either_convex.config()
    said(load(ORDERS, "--key", "id", config=config))
    said(load("id;zip;total\n2;00001;1,5\n3;00002;2\n", "--key", "id", config=config))
    assert [row["total"] for row in either_convex.rows("orders", by="id")] == [9.5, 1.5, 2]


def test_an_overwrite_with_a_key_mirrors_the_file_and_keeps_ids(convex, load):
    said(load(ORDERS, "--key", "id"))
    before = ids(convex)
    said(load("id,zip,total\n1,01234,7\n3,00002,2\n", "--key", "id", "--mode", "overwrite"))
    assert [row["total"] for row in convex.rows("orders", by="id")] == [7, 2]
    assert ids(convex)[1] == before[1]


def test_a_key_keeps_its_type_from_one_file_to_the_next(convex, load):
    said(load("Post Code,n\n01234,1\n99999,1\n", "--key", "Post Code"))
    said(load("Post Code,n\n99999,2\n", "--key", "Post Code"))
    assert [row["n"] for row in convex.rows("orders", by="source_post_code")] == [1, 2]
    said(load("id\n1\n", "--key", "id", "--table", "numbered"))
    mixed = ("id\n1\nA2\n", "--key", "id", "--table", "numbered")
    assert "no stored row would match" in said(load(*mixed), 1)
    assert convex.rows("numbered") == [{"id": 1}]
    said(load(*mixed, "--mode", "overwrite"))
    assert convex.rows("numbered", by="id") == [{"id": "1"}, {"id": "A2"}]


def test_booleans_are_held_to_the_table_as_numbers_are(convex, load):
    said(load("id,answer,paid\n1,maybe,true\n"))
    words = said(load("id,answer,paid\n2,TRUE,N/A\n"))
    assert convex.rows("orders", by="id")[1]["answer"] == "TRUE"
    assert '"paid" is text in this file, but the table holds booleans' in words


@pytest.mark.parametrize("mode", ["append", "upsert", "overwrite"])
def test_verify_reads_the_table_back_even_after_a_pipe(convex, load, tmp_path, mode):
    said(load("id\n9\n"))
    flags = ["--table", "orders", "--key", "id", "--mode", mode, "--verify", "--json"]
    config = arguments(tmp_path, config=convex.config())
    result = run([*DESTINATION, "load", "-", *flags, *config], ORDERS.encode())
    assert ("Verified" in said(result)) == (mode == "overwrite")
    found = json.loads(result.stdout)["verify"]["orders"]
    assert (found["matching"], found["extra"]) == (2, int(mode != "overwrite"))


def test_verify_fails_when_a_row_is_not_in_the_table(convex, load):
    config = convex.config(on_invalid_record="continue")
    assert "1 missing" in said(load("id,n\n1,1\n,2\n", "--key", "id", "--verify", config=config), 1)


def test_an_overwrite_with_no_key_swaps_the_table_in(convex, load):
    said(load(ORDERS))
    said(load("id\n3\n", "--mode", "overwrite"))
    assert convex.rows("orders") == [{"id": 3}]


@pytest.mark.parametrize("mode", ["append", "upsert", "overwrite"])
def test_a_broken_file_changes_nothing(convex, load, mode):
    said(load(ORDERS))
    result = load("id,zip,total\n1,00000,0\n3,0", "--key", "id", "--mode", mode, "--json")
    assert "Line 3 has 2 cells" in said(result, 1)
    answer = json.loads(result.stdout)
    assert (answer["ok"], answer["error"]["type"]) == (False, "config_error")
    assert convex.rows("orders", by="id") == ROWS


def test_an_invalid_record_is_named_by_its_line_and_leaves_an_overwritten_table_whole(convex, load):
    said(load(ORDERS))
    huge = f'Title\n\nid,zip\n1,"two\nlines"\n2,{"x" * 2**20}\n'
    assert "on line 6" in said(load(huge, "--mode", "overwrite"), 1)
    assert convex.rows("orders", by="id") == ROWS
    assert "on line 6" in said(load(huge), 1)


def test_json_gives_the_counts_and_the_warnings(convex, load):
    lines = '{"user": {"id": 1}, "n": NaN}\n{"user": {}}\n'
    config = convex.config(on_invalid_record="continue")
    result = load(lines, "--key", "user.id", "--json", name="orders.jsonl", config=config)
    answer = json.loads(result.stdout)
    assert (answer["ok"], answer["stored"], answer["streams"]["orders"]["rejected"]) == (True, 1, 1)
    assert any("line 2" in warning for warning in answer["warnings"])
    assert convex.rows("orders") == [{"user": {"id": 1}, "n": None}]


def test_a_dry_run_changes_nothing(convex, load):
    said(load(ORDERS))
    result = load("id\n3\n", "--mode", "overwrite", "--dry-run", "--json")
    assert "Writing to" not in said(result) and json.loads(result.stdout)["dry_run"]
    assert convex.rows("orders", by="id") == ROWS


def test_stdin_and_the_environment_need_no_files(convex):
    env = {"CONVEX_URL": convex.server.url, "CONVEX_DEPLOY_KEY": KEY}
    piped = gzip.compress(json.dumps(ROWS).encode())
    assert "Give --table" in said(run([*DESTINATION, "load", "-"], piped, env), 1)
    said(run([*DESTINATION, "load", "-", "--table", "orders"], piped, env))
    assert convex.rows("orders", by="id") == ROWS


def test_a_key_that_is_no_column_is_refused_before_any_write(convex, load):
    assert 'the columns are "id", "zip", "total"' in said(load(ORDERS, "--key", "ID"), 1)
    assert convex.rows("orders") == []


def test_ctrl_c_says_so_and_ends_by_the_signal(convex, tmp_path):
    config = arguments(tmp_path, config=convex.config())
    with Running([*DESTINATION, "load", "-", "--table", "orders", "--json", *config]) as running:
        assert b"Writing to" in running.process.stderr.readline()
        running.process.send_signal(signal.SIGINT)
        result = running.wait()
    assert result.signal == signal.SIGINT and b"Nothing was written" in result.stderr
    assert json.loads(result.stdout)["ok"] is False


def test_postcodes_stay_text_when_a_later_file_has_no_leading_zero(convex, load):
    said(load("id,Post Code,n,m\n1,01234,1,1\n"))
    words = said(load("id,Post Code,n,m\n2,99999,x,\n"))
    assert [row["Post Code"] for row in convex.rows("orders", by="id")] == ["01234", "99999"]
    assert '"n" is text in this file' in words and '"m" is text in this file' not in words
    said(load("id,Post Code,n,m\n3,99999,3,3\n"))
    assert convex.rows("orders", by="id")[2] == {"id": 3, "Post Code": "99999", "n": 3, "m": 3}


def test_a_mirror_keeps_ids_when_the_last_key_with_a_leading_zero_goes(convex, load):
    said(load("id\n01\n2\n", "--key", "id"))
    before = ids(convex)
    said(load("id\n2\n", "--key", "id", "--mode", "overwrite"))
    assert ids(convex) == {"2": before["2"]}


def test_stored_types_follow_the_configs_renames_and_conversions(convex, load):
    rules = [{"stream": "orders", "fields": [{"source": "id", "as": "number"}]}]
    config = convex.config({"field_names": "identifiers", "streams": rules})
    said(load("id,Post Code\n1,01234\n", "--key", "id", config=config))
    said(load("id,Post Code\n2.0e1,99999\n", "--key", "id", config=config))
    assert [row["post_code"] for row in convex.rows("orders", by="id")] == ["01234", "99999"]


def test_verify_is_refused_before_a_write_that_cannot_be_read_back(convex, load):
    config = {"target": {"type": "semilayer", "base_url": convex.server.url, "api_key": "ik_key"}}
    assert "out --verify" in said(load(ORDERS, "--key", "id", "--verify", config=config), 1)


def test_an_invalid_row_is_explained_in_a_persons_words(load):
    words = said(load('{"id":1}\n{"n":2}\n', "--key", "id", name="orders.jsonl"), code=1)
    assert (
        'The record of stream "orders", on line 2, cannot be stored: it has no value for its '
        'primary key "id" (missing_key). Mend the cause'
    ) in words


def test_a_hidden_column_is_not_stored_through_a_second_of_its_name(convex, load):
    def omitting(*names):
        fields = [{"source": name, "as": "omit"} for name in names]
        return convex.config({"streams": [{"stream": "orders", "fields": fields}]})

    content = "id,email,email\n1,a@example.com,b@example.com\n"
    assert '"email_2"' in said(load(content, config=omitting("email")), 1).splitlines()[-1]
    assert convex.rows("orders") == []
    said(load(content, config=omitting("email", "email_2")))
    assert convex.rows("orders") == [{"id": 1}]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("orders.csv", "Not Found\n"),
        ("orders.csv", "id,zip,total\n"),
        ("orders.csv", '{"error": "token expired"}'),
        ("orders.json", '{"error": "token expired"}'),
        ("orders.jsonl", '{"error": "token expired"}\n'),
    ],
)
def test_an_error_message_in_place_of_the_file_replaces_nothing(convex, load, name, content):
    said(load(ORDERS))
    said(load(content, "--mode", "overwrite", name=name), 1)
    assert convex.rows("orders", by="id") == ROWS


def test_files_whose_names_give_one_table_do_not_replace_each_other(convex, load, load_paths, save):
    said(load(ORDERS, "--mode", "overwrite", name="C++.csv"))
    assert "--table" in said(load("id\n7\n", "--mode", "overwrite", name="C#.csv"), 1)
    said(load("id\n7\n", "--mode", "overwrite", name="C.csv"))
    assert (convex.rows("source_c", by="id"), convex.rows("C")) == (ROWS, [{"id": 7}])


@pytest.mark.parametrize(
    ("first", "second"), [("true", "1"), ("5", "true"), ("2026-01-31", "soon")]
)
def test_a_column_that_changes_its_type_is_pointed_out(convex, load, first, second):
    config = convex.config({"timestamps": "epoch_ms"})
    for cell in (first, first, second):
        assert ("hold both" in said(load(f"id,v\n1,{cell}\n", config=config))) == (cell == second)


def test_a_type_that_json_does_not_follow_is_pointed_out(load):
    assert "despite --type" in said(load('[{"id": 7}]', "--type", "id=text", name="orders.json"))


def test_a_json_key_of_another_type_is_refused(convex, load):
    said(load('[{"id": "7"}]', "--key", "id", name="orders.json"))
    said(load('[{"id": 7}]', "--key", "id", name="orders.json"), 1)
    assert convex.rows("orders") == [{"id": "7"}]


def test_the_config_applies_to_the_cell_as_typed(convex, load):
    rules = [{"source": "a", "as": "string"}, {"source": "b", "as": "hash"}]
    options = {"streams": [{"stream": "orders", "fields": rules}], "hash_key": "secret"}
    config = convex.config(options | {"timestamps": "epoch_ms"})
    for _ in range(2):
        assert "both" not in said(load("a,b,day\n250.00,250.00,1970-01-02\n", config=config))
    digest = hmac.new(b"secret", b"250.00", "sha256").hexdigest()
    assert convex.rows("orders") == [{"a": "250.00", "b": digest, "day": 86_400_000}] * 2


def test_the_apps_schema_applies_to_the_cell_as_typed(convex, load):
    kinds = {"zip": "string", "note": "string", "n": "number", "ok": "boolean"}
    types = {name: {"type": kind} for name, kind in kinds.items()}
    types["tags"] = {"type": "array", "value": {"type": "string"}}
    fields = {name: {"fieldType": kind, "optional": False} for name, kind in types.items()}
    table = {
        "tableName": "orders",
        "indexes": [],
        "documentType": {"type": "object", "value": fields},
    }
    convex.deployment.set_schema({"tables": [table], "schemaValidation": True})
    said(load('zip,note,n,ok,tags\n10115,,007,t,"[""a"",""b""]"\n'))
    assert convex.rows("orders") == [
        {"zip": "10115", "note": "", "n": 7, "ok": True, "tags": ["a", "b"]}
    ]
    assert "Line 2 has no number" in said(load("zip,note,n,ok,tags\n1,x,n/a,f,[]\n"), 1)


def test_a_table_is_not_read_for_types_that_are_on_record(convex, load):
    said(load("id,zip,gone\n1,01234,\n"))
    convex.server.requests.clear()
    said(load("id,zip,gone\n2,10115,\n"))
    assert [row["zip"] for row in convex.rows("orders", by="id")] == ["01234", "10115"]
    reads = [r for r in convex.server.requests if b"tableData" in r.body or "snapshot" in r.path]
    assert not any(b"orders" in request.body or "orders" in request.query for request in reads)


def test_a_header_that_may_be_a_row_is_not_printed(load):
    content = "Ada,Paris,Paris\nBo,Lyon,Rome\n"
    words = said(load(content)) + said(load(content, "--key", "id"), 1)
    words += said(load(content, "--type", "id=text"), 1)
    assert "Ada" not in words and "Paris" not in words


def test_a_csv_file_needs_none_of_the_slow_imports(convex, save, tmp_path):
    flags = arguments(tmp_path, config=convex.config())
    command = [*DESTINATION, "load", str(save("orders.csv", ORDERS)), *flags]
    imports = said(run(command, env={"PYTHONPROFILEIMPORTTIME": "1"}, fresh=True))
    assert "msgspec" in imports and convex.rows("orders", by="id") == ROWS
    assert not re.search(r"airbyte_cdk|pandas|pyarrow|boto3|calamine|sqlalchemy", imports)


def test_dates_become_the_numbers_that_the_schema_declares(convex, load):
    convex.declare("orders", day="number")
    said(load("day\n1970-01-02\n"))
    assert convex.rows("orders") == [{"day": 86_400_000}]


def test_a_table_with_no_record_keeps_its_text(convex, load):
    convex.deployment.insert("orders", {"id": "1", "zip": "01234"})
    said(load("id,zip\n1,10115\n", "--key", "id"))
    assert convex.rows("orders") == [{"id": "1", "zip": "10115"}]
