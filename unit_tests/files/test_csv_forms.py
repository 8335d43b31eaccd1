"""A CSV file as people save it gives the rows of a clean one, or a message."""

import csv
import gzip
import io
import random

import pytest

from destination_ingress.sources.tables import InputError

CLEAN = 'id,name,price\n1,"Zoë, Ltd",1234.5\n2,Müller,\n'
ROWS = [{"id": 1, "name": "Zoë, Ltd", "price": 1234.5}, {"id": 2, "name": "Müller", "price": None}]
GERMAN = "id;name;price\n1;Zoë, Ltd;1.234,5\n2;Müller;\n"
XY1 = {"a": "x", "b": "y", "c": 1}
FORMS = {
    "a BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "a last separator": CLEAN.replace("\n", ",\n"),
    "a last separator in the header": CLEAN.replace("\n", ",\n", 1),
    "a last separator in the rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces": 'id , name,price \n 1, "Zoë, Ltd" , 1234.5\n2,\tMüller , \n',
    "all in quotes": '"id","name","price"\n"1","Zoë, Ltd","1,234.5"\n"2","Müller",""\n',
    "semicolons and decimal commas": GERMAN,
    "no-break spaces in numbers": GERMAN.replace("1.234", "1\u202f234"),
    "tabs": "id\tname\tprice\n1\tZoë, Ltd\t1234.5\n2\tMüller\t\n",
    "pipes": "id|name|price\n1|Zoë, Ltd|1234.5\n2|Müller|\n",
    "Excel's hint": "sep=;\n" + GERMAN,
    "a title": "Orders\n" + CLEAN,
    "a title with a comma": "Orders, March 2026\n\n" + CLEAN,
    "a padded title": "Orders,,\n,,\n" + CLEAN,
    "a title over semicolons": "Umsatz, netto\n" + GERMAN,
    "comments": "# Exported: today, 10:00\n# By: a job\n" + CLEAN,
    "plain spaces in numbers": GERMAN.replace("1.234", "1 234"),
    "dashes below the header": CLEAN.replace("\n", "\n--,----,-----\n", 1),
    "joined files": CLEAN.replace("\n2", "\nid,name,price\n2") + "id,name,price\n",
    "joined files with BOMs": CLEAN.replace("\n2", '\n\ufeff"id","name","price"\n2'),
    "a last Ctrl-Z": CLEAN + "\x1a",
    "an empty first column": "," + CLEAN.rstrip().replace("\n", "\n,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_rows(read, form):
    assert read(FORMS[form]).rows == ROWS


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_survives_being_read_in_pieces(read, form, small_chunks):
    assert read(FORMS[form]).rows == ROWS


def test_what_was_detected_is_said(read):
    said = read(gzip.compress(("Umsatz\n" + GERMAN).encode("utf-16"))).said
    for part in ("gzipped", "UTF-16", "semicolons", "decimal commas", "header is on line 2"):
        assert part in said


def test_repeated_and_empty_headers_each_get_a_name(read):
    result = read("a,a,,a_2,column_3\nv,w,x,y,z\n")
    assert result.rows == [{"a": "v", "a_3": "w", "column_3_2": "x", "a_2": "y", "column_3": "z"}]
    assert '"_3"' in result.said and '"column_3_2"' in result.said


def test_the_index_that_pandas_writes_is_no_title(read):
    assert read(",name\n0,Ann\n").rows == [{"column_1": 0, "name": "Ann"}]


def test_a_header_may_hold_years_quotes_and_line_ends(read):
    assert read('"a ""b""\nc",2025\nx,1\n').rows == [{'a "b"\nc': "x", "2025": 1}]


@pytest.mark.parametrize(
    "cell",
    ["2026-01-31", "31.1.2026 10:00", "1990", "TRUE"],
)
def test_a_first_row_like_the_others_is_not_taken_for_a_header(read, refusal, cell):
    assert "--columns" in refusal(f"Ann,{cell}\nBo,{cell}\n")
    assert read(f"name,{cell}\nBo,5\n").rows == [{"name": "Bo", cell: 5}]


def test_missing_values_in_the_first_row_do_not_make_it_a_header(read):
    assert len(read("a,b,c\nx,N/A,N/A\ny,1,2\n").rows) == 2
    assert len(read("a,b\r\r\nx,N/A\r\r\ny,1\r\r\n").rows) == 2


def test_a_repeated_header_gets_a_warning_whose_advice_works(read):
    text = "a,b\nx,y\na,b\n"
    assert "Line 3 repeats the header" in read(text).findings.warnings[0]
    assert read(text, columns=["a", "b"], header_line=2).column("a") == ["x", "a"]


def test_spaces_in_quotes_are_data_and_others_can_be_kept(read):
    text = 'a,b\n" x ", y \n'
    assert read(text).rows == [{"a": " x ", "b": "y"}]
    assert read(text, keeps_spaces=True).rows == [{"a": " x ", "b": " y "}]


def test_a_single_column_keeps_its_marks(read):
    assert read("note\na;b\nc\nd|e\nf\n").column("note") == ["a;b", "c", "d|e", "f"]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("東京都", "shift_jis"),
        ("北京市", "gbk"),
        ("Wrocław", "cp1250"),
        ("Zürich", "mac_roman"),
        ("Köln", "cp850"),
        ("Köln", "cp1252"),
        ("Dvořák", "cp1250"),
    ],
)
def test_another_encoding_is_asked_for_and_not_guessed(read, refusal, word, encoding):
    content = f"id,city\n1,{word}\n".encode(encoding)
    assert "Line 2" in (message := refusal(content)) and "--encoding" in message
    assert read(content, encoding=encoding).column("city") == [word]


def test_two_encodings_in_one_file_are_refused(refusal, small_chunks):
    utf8, windows, filler = "Zoë\n".encode(), "Zoë\n".encode("cp1252"), b"plain\n" * 20
    assert "Line 23" in refusal(b"name\n" + utf8 + filler + windows)
    assert "Line 2 " in refusal(b"name\n" + windows + filler + utf8)


@pytest.mark.parametrize(
    ("content", "cause", "way_out", "rows"),
    [
        ("a,b;c\nx,y;z\n", "--delimiter", {"delimiter": ";"}, [{"a,b": "x,y", "c": "z"}]),
        ("Title\na,b\nx,y\n", "--header-line", {"header_line": 2}, [{"a": "x", "b": "y"}]),
        ("Who,What,\na,b,c\nx,y,1\n", "line 2", {"header_line": 2}, [{"a": "x", "b": "y", "c": 1}]),
        (
            "a,b\n,kg\nx,1\n",
            "units",
            {"header_line": 1},
            [{"a": None, "b": "kg"}, {"a": "x", "b": "1"}],
        ),
        ("1,Ann\n", "--columns", {"columns": ["a", "b"]}, [{"a": 1, "b": "Ann"}]),
        ("From,Bank\nTo,You\n\na,b\nx,1\n", "line 4", {"header_line": 4}, [{"a": "x", "b": 1}]),
        ("Who;Me;\nOn;Monday;\n;;\na;b;c\nx;y;1\n", "line 4", {"header_line": 4}, [XY1]),
        ("Sales, March\na,b\n1,2\n", "line 2", {"header_line": 2}, [{"a": 1, "b": 2}]),
        ('"a,b"\n"x,y"\n', "one cell with commas", {"delimiter": ","}, [{"a,b": "x,y"}]),
        ("a,b,c\nx,y,1\n,Total,$1\n", "totals", {"totals": "drop"}, [XY1]),
        ("a,b,c\nx,y,1\nx,y,1\n,,\nMade by Bo,,\n", "a note", {"totals": "drop"}, [XY1, XY1]),
        ("a,b\nx,1\nTotal,1\n", "Line 3", {"totals": "drop"}, [{"a": "x", "b": 1}]),
        ("a,b\nTotal,1\n", "--totals", {"totals": "keep"}, [{"a": "Total", "b": 1}]),
        ('a\tb\n"x" y\t1\n', "--no-quotes", {"has_quotes": False}, [{"a": '"x" y', "b": 1}]),
    ],
)
def test_what_is_ambiguous_is_asked_about(read, refusal, content, cause, way_out, rows):
    assert cause in refusal(content)
    assert read(content, **way_out).rows == rows


@pytest.mark.parametrize(
    ("last", "complaint"),
    [
        ("7,x", "Line 63 has 2 cells, where the header has 3"),
        ("7,x,y,z\n8,x,y\n", "Line 63 has 4 cells"),
        ("7,Smith, Jo,\n", "Line 63 has 4 cells"),
        ('7,x,"cut\noff', "Line 63 opens a quote"),
        ('7,"x"y,z\n', "Line 63 has text after"),
    ],
)
def test_a_cut_or_ragged_line_is_named(refusal, small_chunks, last, complaint):
    assert complaint in refusal("a,b,c\n\n" + '1,"two\r\nlines",z\n' * 30 + last)


def test_short_rows_do_not_make_a_title_of_the_header(read, refusal):
    assert read("a,b,c\nx,y\nv,w\n").column("a") == ["x", "v"]
    assert "Line 2 has 3 cells" in refusal("a,b\nx,y,z\nu,v,w\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04\x14\x00[Content_Types].xml", "workbook"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "workbook"),
        (b"PK\x03\x04\x14\x00t.csv", "ZIP"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip data is cut off"),
        (CLEAN.encode("utf-16")[:-1], "Line 3 is not valid UTF-16"),
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"```csv\na,b\n1,2\n```\n", "code fence"),
    ],
)
def test_what_is_no_table_is_named(refusal, content, cause):
    assert cause in refusal(content)


def test_a_row_past_the_limit_is_refused(refusal):
    assert "Line 3 starts a row of over 4 MiB" in refusal("a,b\n1,2\n3," + "x" * 4 * 2**20)


def test_any_cells_that_a_writer_quotes_come_back_with_their_lines(read, small_chunks):
    rng = random.Random(14)
    for _ in range(40):
        rows = [
            ["x" + "".join(rng.choices('a é,;"\n\r\t\\\0', k=rng.randrange(9))) for _ in "abc"]
            for _ in range(12)
        ]
        file, lines = io.StringIO(newline=""), []
        writer = csv.writer(file, quoting=csv.QUOTE_ALL)
        writer.writerow("abc")
        for row in rows:
            lines.append(len(file.getvalue().splitlines()) + 1)
            writer.writerow(row)
        result = read(file.getvalue(), delimiter=",", encoding="utf-8")
        assert ([list(row.values()) for row in result.rows], result.lines) == (rows, lines)


@pytest.mark.parametrize(
    ("whole", "cut"),
    [
        ("2026-01-31", "2026-01-3"),
        ("2026-01-31", "20"),
        ("23:59:59", "23:5"),
        ("false", "tru"),
        ("7", "-"),
        ("7.5", "12."),
        ("7.50", "12.5"),
    ],
)
def test_a_file_that_is_cut_in_its_last_cell_is_refused(read, refusal, small_chunks, whole, cut):
    above = "id,v\n" + f"1,{whole}\n" * 30
    assert "Line 32 has no line end, and looks cut off" in refusal(f"{above}2,{cut}")
    assert read(f"{above}2,{cut}", types={"v": "text"}).column("v")[-1] == cut
    assert len(read(f"{above}2,{cut}\n").rows) == len(read(f"{above}2,{whole}").rows) == 31


@pytest.mark.parametrize("cells", [("7.50", "3.25", "4"), ("Anne Marie", "Anne"), ("true", "")])
def test_a_short_last_cell_alone_is_no_sign_of_a_cut(read, cells):
    assert len(read("id,v\n" + "\n".join(f"1,{cell}" for cell in cells)).rows) == len(cells)


def test_a_lone_cell_above_two_columns_of_words_may_be_a_title(read, refusal):
    content = "People,\nname,city\nAnn,Paris\nBo,Lyon\n"
    assert "on line 1 or on line 2" in refusal(content)
    assert read(content, header_line=2).column("city") == ["Paris", "Lyon"]


@pytest.mark.parametrize(
    "content",
    [
        "A-100,bolt,active\nA-101,nut,active\n",
        "A-100,bolt\nBC-7,nut\n",
        "A-100,bolt,active\n",
        "Ann,Jan 5 2024\nBo,Feb 17 2024\n",
        "Ann,v1.2.3\nBo,v2.0\n",
        "ab12cd,bolt\nzz9x,nut\n",
        "Ann,yes\nBo,no\n",
        "bolt,active\nnut,retired\nscrew,active\n",
        "user1,Ann\nuser2,Bo\n",
        "Ann,12 Main St\nBo,7 Elm Road\n",
        "Ann,123e4567-e89b-12d3-a456-426614174000\n",
        "Ann,$5\nBo,$17\n",
        "Ann,10:30\nBo,11:45\n",
        "Ann,5f1d7f3e9b1e8a3f4c8b4567\nBo,e\n",
        "A-1,N/A,active\nA-2,5,active\n",
        "Parts\nA-100,bolt,active\nA-101,nut,active\n",
    ],
)
def test_a_file_with_no_header_is_refused_without_quoting_its_row(refusal, content):
    message = refusal(content).partition(". ")[2]
    assert "header" in message and "--columns" in message
    assert not any(cell in message for cell in content.split("\n")[0].split(","))


@pytest.mark.parametrize(
    "content",
    [
        "name,city\nAnn,Paris\nBo,Paris\n",
        "col1,col2\nval1,val2\nval3,val4\n",
        "name,type\nid,int\nname,text\nage,int\n",
        "No,Address 1\n7,Apt 4\n8,Apt 5\n",
        "Q1,Q2\n5,6\n7,8\n",
        "id,type,n\n1,type,2\n3,x,4\n",
        "country,2024,2025\nDE,1234,5678\nFR,4321,8765\n",
    ],
)
def test_a_header_of_words_still_loads(read, content):
    assert list(read(content).rows[0]) == content.split("\n")[0].split(",")


@pytest.mark.parametrize(
    "content",
    [
        "name,,\nAda,x,y\nBo,z,w\n",
        "#id,name,city,note\nada,Ada,Paris\nbo,Bo,Lyon\n",
        "#id,name,city,note\n1,Ada,Paris\n2,Bo,Lyon\n",
        "#name,age,note\nAda,unknown\nBo,5\n",
        "name,,\r\r\nAda,x,y\r\r\nBo,z,w\r\r\n",
    ],
)
def test_a_header_that_looks_like_a_title_loses_no_row(read, content):
    try:
        assert len(read(content).rows) == 2
    except InputError as error:
        assert "could be on line 1" in error.message
    assert len(read(content, header_line=1).rows) == 2


def test_last_empty_cells_may_be_left_out(read, refusal):
    assert read("id,name,note\n1,Ada\n2\n3,Cy,x\n4,Di\n").column("note") == [None, None, "x", None]
    assert "cut off" in refusal("id,name,note\n1,Ada\n3,Cy,x\n4,D")
    for stray in ("second line,x", "(2 rows)", "# a remark"):
        assert "Line 3 has" in refusal(f"id,name,note\n1,Ada,x\n{stray}\n2,Bo,y\n")


@pytest.mark.parametrize("second", ["name,id,city", "city,Name,ID", "id,city", "name,zip,id"])
def test_joined_files_with_another_header_are_refused(read, refusal, second):
    assert "Line 3" in refusal(f"id,name,city\na,Ada,Paris\n{second}\nBo,b,Lyon\n")


def test_quotes_that_pair_up_across_rows_of_a_tsv_are_asked_about(read, refusal):
    content = 'id\tname\tn\n1\t"Open\t5\n2\tShut\t6\n3\tDisk 5"\t7\n'
    assert "Line 2 opens a quote that closes on line 4" in refusal(content)
    assert read(content, has_quotes=False).column("name") == ['"Open', "Shut", 'Disk 5"']
    assert read(content, has_quotes=True).column("n") == [7]
    assert read('id\tname\n1\t"two\nlines"\n').column("name") == ["two\nlines"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (r'"say \"hi\" now"', 'say "hi" now'),
        (r"say \"hi\" now", 'say "hi" now'),
        (r'"5\""', '5"'),
        (r"\N", None),
        (r"a\,b\\c\td", "a,b\\c\td"),
    ],
)
def test_backslashes_are_asked_about(read, refusal, cell, value):
    content = f"id,v\n1,x\n2,{cell}\n"
    assert "Line 3" in (message := refusal(content)) and "--backslash escape" in message
    assert read(content, backslash="escape").column("v") == ["x", value]


def test_an_escape_drops_no_character(read):
    assert read("id,v\n1,a\\Nb\\Z\\v\n", backslash="escape").column("v") == ["aNb\x1a\v"]


def test_other_backslashes_are_text(read):
    cells = ["C:\\New\\", "\\N", 'a \\"b\\"']
    assert read('id,v\n1,C:\\New\\\n2,"\\N"\n3,"a \\""b\\"""\n').column("v") == cells
    assert read("id,v\n1,\\N\n", nulls=["\\N"]).column("v") == [None]
    assert read("id,v\n1,\\N\n", backslash="text").column("v") == ["\\N"]


def test_quotes_tell_text_from_null_unless_every_cell_has_them(read):
    assert read('id,v\n1,""\n2,\n3,"NA"\n4,NA\n', nulls=["NA"]).column("v") == [
        "",
        None,
        "NA",
        None,
    ]
    assert read('id,v\n1,""\n2,5\n').column("v") == [None, 5]
    assert read('"id","v"\n"1",""\n"2","NA"\n', nulls=["NA"]).column("v") == [None, None]


@pytest.mark.parametrize("delimiter", ["§", "\x01", " "])
def test_any_mark_can_separate(read, delimiter):
    content = 'id|name\n1|"Zoë|ç"\n'.replace("|", delimiter)
    assert read(content, delimiter=delimiter).rows == [{"id": 1, "name": f"Zoë{delimiter}ç"}]


@pytest.mark.parametrize("between", ["\n", "2\tShut\n"])
def test_paired_quotes_are_asked_about_whatever_lies_between(refusal, between):
    assert "closes on line 4" in refusal(f'id\tname\tn\n1\t"Open\t5\n{between}3\tDisk 5"\t7\n')


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_a_cell_of_two_lines_may_stand_in_the_middle_column(read, delimiter):
    content = 'id,note,n\n1,"two\nlines",5\n'.replace(",", delimiter)
    assert read(content).rows == [{"id": 1, "note": "two\nlines", "n": 5}]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_outranks_the_encoding_given(read, encoding):
    assert read(CLEAN.encode(encoding), encoding="cp1252").rows == ROWS


def test_a_partitions_folders_are_columns_in_any_format(read):
    assert read("v\n1\n", "zip=7/t.csv", types={"zip": "text"}).rows == [{"zip": "7", "v": 1}]
    rows = read('{ }\n{"n": 8}\n', "n=7/t.jsonl").rows
    assert rows == [{"n": 7}, {"n": 8}]
