import pytest


def table(cells, delimiter=","):
    return f"k{delimiter}v\n" + "".join(f'x{delimiter}"{cell}"\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "", "-20"], [1, None, -20]),
        (["1", "2.50", "-.5", "1e3", "−4"], [1, 2.5, -0.5, 1000, -4]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["9007199254740992", "1"], [2**53, 1]),
        (["TRUE", "false", ""], [True, False, None]),
        (["2.50", "1.10", "3"], [2.5, 1.1, 3]),
        (["+12.50", "-3.20"], [12.5, -3.2]),
    ],
)
def test_cells_become_values(read, cells, values):
    assert read(table(cells)).column("v") == values


@pytest.mark.parametrize(
    "odd",
    [
        "01234",
        "12345678901234567890",
        "9007199254740993",
        "+4712345678",
        "612 345 678",
        "2026-01-31",
        "31.01.2026",
        "192.168.100.200",
        "1e999",
        "NaN",
        "true",
        "１２",
        "1\n2",
        "1_000",
        "1,2",
        "101,102,103",
        "+1.5550100",
    ],
)
def test_one_cell_at_the_end_makes_the_whole_column_text(read, small_chunks, odd):
    cells = [*map(str, range(60)), odd]
    assert read(table(cells)).column("v") == cells


def test_a_number_is_sent_with_the_digits_that_it_was_written_with(read):
    assert read("v\n0.1234567890123456789\n1.50\n").texts == [
        b'{"v":0.1234567890123456789}',
        b'{"v":1.50}',
    ]


def test_the_cell_that_spoils_a_column_of_numbers_is_named_and_can_be_null(read):
    text = table(["1", "2", "n/a"])
    (warning,) = read(text).findings.warnings
    assert "line 4" in warning and "--null" in warning and "n/a" not in warning
    assert read(text.replace('"', ""), nulls=["n/a"]).column("v") == [1, 2, None]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_three_digits_after_a_mark_are_not_guessed(read, refusal, cell, point, comma):
    text = table(["7", cell], ";")
    assert "Line 3" in (message := refusal(text)) and "--decimal" in message
    assert read(text, decimal=".").column("v") == [7, point]
    assert read(text, decimal=",").column("v") == [7, comma]


def test_amounts_with_a_currency_are_pointed_out_and_postcodes_are_not(read):
    assert 'column "v" is text' in read(table(["$1,200.50", "$3"])).findings.warnings[0]
    assert read(table(["01234", "99999", "10115"])).findings.warnings == []


def test_another_column_shows_which_mark_is_decimal(read):
    assert read("a;b\n1,234;0,5\n").rows == [{"a": 1.234, "b": 0.5}]
    assert read("a;b\n1.234;0.5\n").rows == [{"a": 1.234, "b": 0.5}]


def test_between_commas_a_decimal_comma_has_to_be_asked_for(read):
    for cell, number in (("12,5", 12.5), ("1,234", 1.234)):
        result = read(table([cell]))
        assert result.column("v") == [cell] and "--decimal comma" in result.said
        assert read(table([cell]), decimal=",").column("v") == [number]


def test_keys_that_differ_as_text_stay_apart(read):
    assert read(table(["1.1", "1.10"]), key=["v"]).column("v") == ["1.1", "1.10"]
    assert read(table(["1.0", "20"]), key=["v"]).column("v") == [1, 20]


def test_a_type_can_be_demanded(read, refusal):
    text = "a,b\n1,2\n3,x\n"
    assert read(text, types={"a": "text", "b": "text"}).rows[0] == {"a": "1", "b": "2"}
    assert read(text, types={"b": "text", "a": "number"}).rows[0] == {"a": 1, "b": "2"}
    assert 'Line 3 has no number in column "b"' in refusal(text, types={"b": "number"})
    assert "Line 3 has no boolean" in refusal(text, types={"a": "boolean"})


def test_codes_that_look_like_powers_of_ten_stay_text(read):
    assert read("sku\n1234\n12E3\n45e1\n").column("sku") == ["1234", "12E3", "45e1"]
    assert read("size\n1234\n1e+05\n1e-05\n").column("size") == [1234, 1e5, 1e-5]


def test_signed_amounts_are_numbers_and_phone_numbers_are_not(read):
    assert read("sum;phone\n+12,50;+15550100\n-3,20;+4712345678\n").rows == [
        {"sum": 12.5, "phone": "+15550100"},
        {"sum": -3.2, "phone": "+4712345678"},
    ]


def test_a_mark_groups_thousands_only_where_its_own_column_shows_it(read):
    result = read("lat;price;mixed;ip\n52.520;1.234,5;13,4;192.168.100.200\n48.137;2.000;52.520;\n")
    assert result.rows == [
        {"lat": "52.520", "price": 1234.5, "mixed": "13,4", "ip": "192.168.100.200"},
        {"lat": "48.137", "price": 2000, "mixed": "52.520", "ip": None},
    ]
    assert read("k;ip\nx;192.168.100.200\n", decimal=",").column("ip") == ["192.168.100.200"]


@pytest.mark.parametrize("version", ["1.1", "2024.1"])
def test_versions_stay_apart(read, small_chunks, version):
    cells = [version, *["2.5"] * 30, version + "0"]
    assert read(table(cells)).column("v") == cells


@pytest.mark.parametrize(
    ("kind", "cells", "values"),
    [
        ("boolean", ["t", "F", "yes", "0", ""], [True, False, True, False, None]),
        ("number", ["007", "+5", "-00.5", "+.5", "0", "1e+05"], [7, 5, -0.5, 0.5, 0, 1e5]),
        ("text", ["250.00", "10115", "TRUE"], ["250.00", "10115", "TRUE"]),
        ("json", ['[""a"",\n""b""]', '{""n"": 1.50}', ""], [["a", "b"], {"n": 1.5}, None]),
    ],
)
def test_what_is_said_of_a_column_applies_to_the_cell_as_typed(read, kind, cells, values):
    assert read(table(cells), types={"v": kind}).column("v") == values


def test_a_column_of_iso_dates_is_called_so(read):
    columns = read("a,b,c\n2026-01-31,2026-01-31 10:20:30+01,31.1.2026\n").table.columns
    assert [column.get("format") for column in columns.values()] == ["date-time", "date-time", None]
