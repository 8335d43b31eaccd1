"""Input that may be cut short, or whose keys and rules are not what the user took them for."""

import pytest

from destination_ingress import ConfigError, load
from destination_ingress.targets.convex.guards.input import is_too_short
from integration_tests.guards.runs import (
    append,
    clear,
    ids,
    load_file,
    merge,
    people,
    refusal,
    swap,
    upsert,
)
from integration_tests.harness.messages import deletion, records, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.shaping.syncs import mapping, rule, sync

CSV = "id,name\n" + "".join(f"{n},name {n}\n" for n in range(30))
TOO_LONG = [0] * 8193


@pytest.mark.parametrize(
    ("new", "old", "percent", "is_whole", "is_refused"),
    [
        (0, 1, None, False, True),
        (0, 0, None, False, False),
        (0, None, None, False, True),
        (1, None, None, False, False),
        (1, 11, None, False, False),
        (1, 12, None, False, True),
        (50, 100, None, False, False),
        (49, 100, None, False, True),
        (0, 100, None, True, False),
        (0, 100, 0, False, False),
        (7, 10, 80, True, True),
        (8, 10, 80, False, False),
    ],
)
def test_how_short_an_overwrite_may_be(new, old, percent, is_whole, is_refused):
    assert is_too_short(new, old, percent, is_whole=is_whole) is is_refused


@pytest.mark.parametrize("overwrite", [merge, swap, clear])
def test_only_a_complete_source_may_shrink_a_table_at_will(convex, overwrite):
    overwrite(convex, people(*range(30))).ok()
    message = refusal(convex, lambda: overwrite(convex, people(1), is_proved=False))
    assert "from 30 rows to 1" in message and "min_overwrite_percent=0" in message
    overwrite(convex, people(1)).ok()
    assert convex.rows("t") == people(1)


@pytest.mark.parametrize("key", [[], ["--key", "id"]])
def test_a_cut_or_header_only_file_replaces_nothing_until_the_guard_is_switched_off(convex, key):
    flags = ["--mode", "overwrite", *key]
    assert load_file(convex, CSV, *flags)[0] == 0
    for lines in (1, 7):
        short = "".join(CSV.splitlines(keepends=True)[:lines])
        assert (load_file(convex, short, *flags)[0], len(convex.rows("t"))) == (1, 30)
    assert load_file(convex, short, *flags, "--set", "min_overwrite_percent=0")[0] == 0
    assert len(convex.rows("t")) == 6


def test_a_spent_iterator_empties_nothing(convex):
    rows = iter(people(1, 2))
    load(rows, "t", mode="overwrite", config=convex.config())
    with pytest.raises(ConfigError, match="nothing proves"):
        load(rows, "t", mode="overwrite", config=convex.config())
    assert convex.rows("t") == people(1, 2)


@pytest.mark.parametrize(("mode", "between"), [("upsert", 60_000), ("overwrite", 0)])
def test_a_file_with_one_key_on_rows_that_differ_stores_nothing(convex, mode, between):
    others = "".join(f"{n + 10},x\n" for n in range(between))
    code, words, _ = load_file(
        convex, f"id,name\n1,a\n{others}1,b\n", "--key", "id", "--mode", mode
    )
    assert (code, convex.rows("t")) == (1, [])
    assert f"line {between + 3} has the key of line 2" in words and "--keep-last" in words


@pytest.mark.parametrize("mode", ["upsert", "overwrite"])
def test_a_whole_row_may_repeat_and_so_may_a_key_with_keep_last(convex, mode):
    flags = ["--key", "id", "--mode", mode]
    assert load_file(convex, "id,name\n1,a\n2,b\n1,a\n", *flags)[0] == 0
    assert load_file(convex, "id,name\n1,a\n2,b\n1,c\n", *flags, "--keep-last")[0] == 0
    assert [row["name"] for row in convex.rows("t", by="id")] == ["c", "b"]


@pytest.mark.parametrize(("times", "winner"), [([1, 2], 1), ([2, 1], 0), ([1, 1], None)])
def test_an_overwrite_may_repeat_the_users_key_only_where_a_cursor_decides(convex, times, winner):
    rows = [{"id": 1, "at": at, "n": n} for n, at in enumerate(times)]
    options = {"streams": [{"stream": "t", "key": ["id"]}], "dedup_winner": "newest_cursor"}
    result = sync(
        convex, [stream("t", "overwrite", cursor_field=["at"])], records("t", rows), options
    )
    assert (result.code, convex.rows("t")) == ((1, []) if winner is None else (0, [rows[winner]]))


@pytest.mark.parametrize("deletes", ["delete", "flag"])
def test_a_delete_is_no_second_row_of_the_users_key(convex, deletes):
    messages = [*records("t", people(1, 2)), deletion("t", id=1), deletion("t", id=2)]
    messages += records("t", people(2, again=True))
    options = {"streams": [{"stream": "t", "key": ["id"]}], "cdc_deletes": deletes}
    sync(convex, [stream("t", "overwrite")], messages, options).ok()
    *flagged, live = convex.rows("t", by="id")
    assert ([live], len(flagged)) == (people(2, again=True), deletes == "flag")


def test_a_catalogs_key_that_repeats_loses_no_row(convex):
    rows = [{"id": 1, "at": 2}, {"id": 1, "at": 1}, {"id": 2, "at": 1}]
    entry = stream("t", "overwrite", "id", cursor_field=["at"])
    for _ in range(2):
        sync(convex, [entry], records("t", rows), {"dedup_winner": "newest_cursor"}).ok()
        assert convex.rows("t") == rows
    sync(convex, [entry], records("t", rows[1:]), {"dedup_winner": "newest_cursor"}).ok()
    assert convex.rows("t") == rows[1:]


def test_a_part_of_the_key_that_no_row_has_is_refused(convex):
    rows = [{"shop": 1, "line": n} for n in (1, 2)]
    with pytest.raises(ConfigError, match='"lnie"'):
        load(rows, "t", key=["shop", "lnie"], config=convex.config())
    for name, content in (("t.csv", "shop,line\n1,1\n"), ("t.jsonl", '{"shop": 1, "line": 1}\n')):
        code, words, _ = load_file(convex, content, "--key", "shop", "--key", "lnie", name=name)
        assert (code, '"lnie"' in words) == (1, True)
    assert convex.rows("t") == []


@pytest.mark.parametrize("how", ["omit", "hash"])
def test_a_rule_that_hides_no_field_stores_nothing(convex, how):
    rows = people(*range(3000), email="ada@example.com")
    assert '"mail_address"' in append(convex, rows, mapping(rule("mail_address", how))).config_error
    assert convex.rows("t") == []


def test_a_rule_for_a_sparse_field_need_match_only_once(convex):
    options = mapping(rule("email", "omit"))
    append(convex, [*people(1), *people(2, email="ada@example.com")], options).ok()
    append(convex, people(3), options).ok()
    assert convex.rows("t") == people(1, 2, 3)


def test_a_run_whose_every_record_is_rejected_fails(convex):
    result = upsert(convex, people(1, 2, tags=TOO_LONG), on_invalid_record="continue")
    assert "Every record" in result.config_error
    assert len(convex.rows("airbyte_rejected_records")) == 2


@pytest.mark.parametrize("write", [append, upsert, merge, swap, clear])
def test_a_dry_run_writes_nothing_and_fails_where_the_run_would(convex, write):
    write(convex, people(1)).ok()
    before = {table: convex.deployment.rows(table) for table in convex.deployment.tables()}
    convex.server.requests.clear()
    write(convex, people(2, new=1), dry_run=True).ok()
    assert write(convex, [*people(2), *people(3, tags=TOO_LONG)], dry_run=True).config_error
    assert {table: convex.deployment.rows(table) for table in convex.deployment.tables()} == before
    assert not [r for r in convex.server.requests if "import" in r.path and r.method != "GET"]


def test_a_dry_run_meets_the_guards_and_says_that_it_is_not_ok(convex):
    assert load_file(convex, CSV)[0] == 0
    code, _, result = load_file(convex, "id,name\n1,a\n", "--mode", "overwrite", "--dry-run")
    assert (code, result["ok"], len(ids(convex))) == (1, False, 30)


def test_verify_says_verified_only_of_a_table_that_holds_the_input_and_no_more(convex):
    code, words, _ = load_file(convex, CSV, "--verify")
    assert (code, "Verified" in words) == (0, True)
    code, words, _ = load_file(convex, "id,name\n99,new\n", "--verify")
    assert (code, "Verified" in words, "30 other row(s)" in words) == (0, False, True)
    code, words, result = load_file(convex, CSV, "--verify")
    assert (code, "Verified" in words, result["verify"]["t"]["extra"]) == (1, False, 31)


@pytest.mark.parametrize("key", [None, "id"])
@pytest.mark.parametrize(
    ("second", "options"),
    [([], None), (people(*range(30)), mapping(rule("mail_address", "omit")))],
    ids=["cut", "misspelt rule"],
)
def test_what_is_wrong_with_a_later_stream_spares_the_earlier_table(convex, key, second, options):
    streams, rows = [stream(name, "overwrite", key) for name in "at"], people(*range(30))
    sync(convex, streams, records("a", rows) + records("t", rows)).ok()
    assert sync(convex, streams, records("a", rows[:17]) + records("t", second), options).error
    assert convex.rows("a", by="id") == rows


@pytest.mark.parametrize("flags", [[], ["--ref", "of=a"]])
def test_a_repeated_key_in_the_last_file_stores_no_file(convex, flags):
    (convex.folder / "a.csv").write_text("id\n1\n2\n")
    (convex.folder / "t.csv").write_text("id,of\n1,1\n1,2\n")
    files = [str(convex.folder / name) for name in ("a.csv", "t.csv")]
    config = arguments(convex.folder, config=convex.config())
    done = run([*DESTINATION, "load", *files, "--key", "id", *flags, *config])
    assert (done.code, b"--keep-last" in done.stderr, convex.rows("a")) == (1, True, [])
