import io
import re
import zipfile
from datetime import date, datetime, time

import openpyxl
import pandas as pd
import pytest
import xlwt


def xlsx(**sheets):
    workbook = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(file := io.BytesIO())
    return file.getvalue()


def test_cells_keep_their_kinds_below_a_title(read):
    rows = [
        [],
        [None, "Orders"],
        [None, "id", "zip", "day", "at", "time", "paid", "sum", "mixed"],
        [None, 1, "10115", date(2026, 1, 31), datetime(2026, 1, 31, 9, 5), time(9), True, 0.1, 7],
        [],
        [None, 2, "99999", None, None, None, False, 3, ' a\n"b" '],
    ]
    result = read(xlsx(Orders=rows), "t.xlsx")
    times = {"day": "2026-01-31", "at": "2026-01-31T09:05:00", "time": "09:00:00"}
    second = {"paid": False, "sum": 3, "mixed": ' a\n"b" '}
    assert result.rows == [
        {"id": 1, "zip": "10115", **times, "paid": True, "sum": 0.1, "mixed": "7"},
        {"id": 2, "zip": "99999", **dict.fromkeys(times), **second},
    ]
    assert result.lines == [4, 6] and result.table.columns["day"]["format"] == "date-time"


@pytest.mark.parametrize(
    ("saved", "value"), [(b"><f>1+1</f><v>2</v>", 2), (b' t="str"><f>""</f><v></v>', None)]
)
def test_a_formula_gives_its_saved_value(read, saved, value):
    old = zipfile.ZipFile(io.BytesIO(xlsx(A=[["id", "n"], [1, "=1+1"]])))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"><f>.*?(?=</c>)", saved, old.read(name)))
    assert read(file.getvalue(), "t.xlsx").rows == [{"id": 1, "n": value}]


def test_a_formula_with_no_saved_value_is_refused_in_its_own_sheet(read, refusal):
    content = xlsx(A=[["id", "n"], [1, "=1+1"]], B=[["id"], [1]])
    assert "cell B2 has a formula with no saved value" in refusal(content, "t.xlsx", sheet="A")
    assert read(content, "t.xlsx", sheet="B").rows == [{"id": 1}]


def test_a_date_before_1900_is_not_read_as_midnight(read, refusal):
    assert "column B has a date before 1900" in refusal(
        xlsx(A=[["id", "d"], [1, date(1850, 1, 1)]])
    )
    assert read(xlsx(A=[["n", "t"], [-1, time(9)]])).rows == [{"n": -1, "t": "09:00:00"}]


def test_a_decimal_comma_changes_no_cell_that_is_a_number(read):
    content = xlsx(A=[["id", "n"], [1, 1.234], [2, "12,5"]])
    assert read(content, decimal=",", types={"n": "number"}).column("n") == [1.234, 12.5]


def test_only_records_are_invalid_and_a_row_of_errors_is_one(read, refusal):
    rows = [["#REF!"], [], ["id", "n", "m"], ["a", 1, 2], ["#N/A", "#REF!"], ["Total", 1, "#REF!"]]
    result = read(xlsx(A=rows), totals="drop")
    assert (result.lines, list(result.table.invalid)) == ([4, 5], [5])
    assert "header holds an error" in refusal(xlsx(A=[["id", "#REF!"], [1, 2]]))


def test_one_of_several_sheets_has_to_be_chosen(read, refusal):
    content = xlsx(People=[["name"], ["Ada"]], Parts=[["name"], ["nut"]])
    assert 'the sheets "People", "Parts". Choose one with --sheet' in refusal(content, "t.xlsx")
    assert read(content, "t", sheet="Parts").rows == [{"name": "nut"}]
    assert 'no sheet "parts"' in refusal(content, "t.xlsx", sheet="parts")


def test_an_error_cell_makes_its_row_invalid_unless_it_means_null(read):
    content = xlsx(A=[["id", "n"], [1, 5], [2, "#DIV/0!"], [3, "#N/A"]])
    result = read(content, "t.xlsx", nulls=["#N/A"])
    assert result.column("n") == [5, None, None]
    assert list(result.table.invalid) == [3] and "B3" in result.table.invalid[3].message


def test_the_older_formats(read):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("A")
    for index, (name, value) in enumerate({"id": 1, "zip": "10115"}.items()):
        sheet.write(0, index, name)
        sheet.write(1, index, value)
    workbook.save(xls := io.BytesIO())
    pd.DataFrame({"id": [1], "zip": ["10115"]}).to_excel(
        ods := io.BytesIO(), engine="odf", index=False
    )
    for file in (xls, ods):
        assert read(file.getvalue(), "t").rows == [{"id": 1, "zip": "10115"}]


def test_a_csv_file_with_a_workbooks_name_is_read_as_what_it_is(read):
    assert read("id\tname\n1\tAda\n", "t.xls").rows == [{"id": 1, "name": "Ada"}]
