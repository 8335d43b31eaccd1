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


def test_rows_inside_an_envelope_are_not_taken_for_one_row(read, refusal):
    envelope = '{"count": 1, "data": [{"id": 1}]}'
    assert 'a list in "data"' in refusal(envelope, "t.json")
    assert read(envelope, "t.json", format="json").rows == [json.loads(envelope)]


def test_an_empty_array_has_no_rows(read):
    assert read(" [ ]\n", "t.json").rows == []
