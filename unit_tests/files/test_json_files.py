import gzip
import json

import pytest

ROWS = [{"id": n, "text": 'é "}],\n' * n, "tags": [{"a": None}, True]} for n in range(8)]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
FORMS = {
    "lines": LINES,
    "lines with a BOM, CRLF and gaps": "\ufeff\r\n" + LINES.replace("\n", " \r\n\r\n"),
    "lines of joined files": LINES.replace("\n", "\n\ufeff", 1),
    "UTF-16": LINES.encode("utf-16"),
    "gzip": gzip.compress(LINES.encode()),
    "an array": json.dumps(ROWS),
    "an indented array": json.dumps(ROWS, indent=2).replace("\n", "\r\n"),
    "indented objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
}


@pytest.mark.parametrize("name", ["t.json", "t.jsonl", "t"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_rows_whatever_the_file_is_called(read, small_chunks, form, name):
    result = read(FORMS[form], name)
    assert result.rows == ROWS
    assert not any(b"\n" in text or b"\r" in text for text in result.texts)


@pytest.mark.parametrize("form", ["{}\n", "[{}]"])
def test_numbers_keep_their_digits(read, form):
    row = '{"a": 12345678901234567890123, "b": 0.10000000000000000001, "c": 1.50}'
    assert read(form.format(row), "t.json").texts == [row.encode()]


@pytest.mark.parametrize("form", ["{}\n", "[{}]"])
@pytest.mark.parametrize("row", ['{"a": NaN}', '{"a": "\\ud83d"}'])
def test_what_only_a_lenient_parser_reads_is_marked(read, form, row):
    result = read(form.format(row), "t.json")
    assert (result.texts, result.is_strict) == ([row.encode()], False)


def test_a_row_has_the_line_that_it_starts_on(read, small_chunks):
    assert read('{"a":1}\n\n{"a":2}\n', "t.jsonl").lines == [1, 3]
    assert read(json.dumps([{"a": 1}] * 5, indent=1), "t.json").lines == [2, 5, 8, 11, 14]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (LINES + '{"id": 9, "te', "Line 9 is cut off"),
        (LINES + '{"id": 9\n{"id": 10}\n', "Line 9 is cut off"),
        (LINES + '{"id": 9} {"id": 10}\n', "Line 9 is cut off or is not valid JSON (more follows"),
        (LINES + "[1]\n", "Line 9 is not a JSON object"),
        (LINES + '{"a":' + "[" * 100_000 + "\n", "Line 9 is nested beyond"),
        ('[\n{"a": 1},\n{"a": 2}', "Line 3 is cut off"),
        ('[\n{"a": 1},\n', "Line 3 is cut off"),
        ('[\n{"a": 1},\n{"a":\n tru}]', "Line 4 is cut off"),
        ('[{"a": 1}]\n[{"a": 2}]', "Line 2 is cut off or is not valid JSON (more follows"),
        ("[[1, 2]]", "Line 1 is not a JSON object"),
    ],
    ids=range(10),
)
def test_a_broken_line_is_named(refusal, small_chunks, content, complaint):
    assert complaint in refusal(content, "t.json")


def test_an_empty_array_has_no_rows(read):
    assert read(" [ ]\n", "t.json").rows == []


@pytest.mark.parametrize(
    ("content", "path", "rows"),
    [
        ('{"count": 1234, "data": [{"id": 1}], "next": 1.5e3}', "data", [{"id": 1}]),
        ('{"errors": [], "data": [{"id": 1}]}', "data", [{"id": 1}]),
        ('{"data": []}', "data", []),
        ('{"ok": true, "data": {"items": [{"id": 1}]}}', "data.items", [{"id": 1}]),
        ('{"u1": {"n": 1}, "u2": {}}', ".", [{"id": "u1", "n": 1}, {"id": "u2"}]),
        ('{"v": 1, "users": {"7": {"id": 7}}}', "users", [{"id": 7}]),
    ],
)
def test_rows_inside_an_object_are_pointed_at(read, refusal, small_chunks, content, path, rows):
    message = refusal(content, "t.json")
    assert "--rows" in message and "u1" not in message
    assert read(content, "t.json", rows_at=path).rows == rows
    assert read(content, "t.json", format="json").rows == [json.loads(content)]
    assert "--rows" in refusal(content, "t.json", rows_at="missing")


@pytest.mark.parametrize(
    "content",
    [
        '{"count": 2, "u1": {"n": 1}, "u2": {"n": 2}}',
        '{"total": 1, "columns": ["a"], "data": [[1]]}',
        '{"a": [1, 2], "b": ["x", "y"]}',
        '{"ada@example.com": [{"n": 1}]}',
    ],
)
def test_other_collections_are_not_one_row_and_their_ids_are_not_shown(refusal, content):
    message = refusal(content, "t.json")
    assert "--rows" in message and "ada@" not in message


def test_one_plain_object_is_a_row(read):
    row = {"id": 1, "tags": ["a"], "address": {"city": "Oslo"}}
    assert read(json.dumps(row), "t.json").rows == [row]


def test_mongoexport_gives_plain_values(read):
    row = {
        "_id": {"$oid": "5f1d7f3e9b1e8a3f4c8b4567"},
        "at": [{"$date": "2026-01-31T00:00:00.5Z"}, {"$date": {"$numberLong": "-1"}}],
        "n": {"$numberLong": "9007199254740993"},
        "text": '{"$numberLong": "1"}',
    }
    plain = row | {"_id": row["_id"]["$oid"], "n": 2**53 + 1}
    assert read(json.dumps([row]), "t.json").rows == [
        plain | {"at": ["2026-01-31T00:00:00.5Z", "1969-12-31T23:59:59.999Z"]}
    ]
    in_milliseconds = read(json.dumps(row), "t.jsonl", dates_in_milliseconds=True)
    assert in_milliseconds.rows == [plain | {"at": [1769817600500, -1]}]
